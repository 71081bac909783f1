//! Builds Lua 5.1 from the `lua-src` crate's source, after changing a copy of it in a few places.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// Text that goes into a file right after `anchor`, which must occur there exactly once.
struct Patch {
    file: &'static str,
    anchor: &'static str,
    addition: &'static str,
}

const PATCHES: [Patch; 3] = [
    // Hash every byte of a string. With a sample, long strings that are alike all collide. Short ones
    // keep the hash that they have in Redis, and so their order in a table. Long ones go by words.
    Patch {
        file: "lstring.c",
        anchor: "size_t l1;",
        addition: "
  step = l > 128 ? l + 1 : 1;
  if (l > 128) {
    unsigned long long sum = l, word;
    for (l1 = 0; l1 < l; l1 += 8) {
      memcpy(&word, str + (l1 + 8 <= l ? l1 : l - 8), 8);
      sum = (sum ^ word) * 0x9E3779B97F4A7C15ULL;
      sum ^= sum >> 32;
    }
    h = (unsigned int)sum;
  }",
    },
    // Convert numbers with the functions in src/scripting/vm/numbers.rs, which are much faster.
    Patch {
        file: "luaconf.h",
        anchor: "strtod((s), (p))",
        addition: "
void larder_lua_number_to_text(char *out, double number);
double larder_lua_text_to_number(const char *text, char **end);
#undef lua_number2str
#undef lua_str2number
#define lua_number2str larder_lua_number_to_text
#define lua_str2number larder_lua_text_to_number",
    },
    // A table's array grows before its hash part is allocated anew, which may fail. Lookups then
    // stop at the array, so the entries that it now covers must be in it by that time.
    Patch {
        file: "ltable.c",
        anchor: "setarrayvector(L, t, nasize);",
        addition: "
  for (i = 0; nasize > oldasize && i < twoto(oldhsize); i++) {
    TValue *value = gval(&nold[i]);
    int index = arrayindex(key2tval(&nold[i]));
    if (oldasize < index && index <= nasize && !ttisnil(value)) {
      setobjt2t(L, &t->array[index - 1], value);
      setnilvalue(value);
    }
  }",
    },
];

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let copy = out.join("patched");
    let sources = copy_folder(&find_source(&out.join("stock")), &copy);
    for patch in PATCHES {
        patch.apply(&copy);
    }
    let mut build = cc::Build::new();
    build.file(join(&sources, &copy)).define("LUA_USE_POSIX", None).warnings(false);
    build.flag_if_supported("-fno-semantic-interposition");
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None).opt_level(1);
    }
    build.compile("lua");
}

/// Writes one file that includes all `sources`, so that the compiler can inline across them.
fn join(sources: &[PathBuf], folder: &Path) -> PathBuf {
    // The name makes Lua's internal functions static. One of its macros would break the header.
    let mut text = String::from("#define luaall_c\n#include <stdio.h>\n");
    for source in sources {
        text += &format!("#include {:?}\n", source.file_name().expect("a name"));
    }
    let joined = folder.join("joined.c");
    fs::write(&joined, text).expect("OUT_DIR is writable");
    joined
}

/// The crate offers to build its source, but does not say where that is. So it builds once, without
/// optimising, while the compiler lists the files that it reads.
fn find_source(scratch: &Path) -> PathBuf {
    let flags = env::var("CFLAGS").unwrap_or_default();
    set_compiler_flags(&format!("{flags} -MMD"));
    let stock = lua_src::Build::new().out_dir(scratch).opt_level("0").build(lua_src::Lua51);
    set_compiler_flags(&flags);
    let list = files_in(stock.lib_dir()).into_iter().find(|file| has_extension(file, "d"));
    let list = fs::read_to_string(list.expect("the C compiler obeys -MMD")).expect("a text file");
    let source = prerequisites(&list).into_iter().find(|file| has_extension(file, "c"));
    source.expect("an object has a source").parent().expect("a folder").into()
}

#[allow(unsafe_code)]
fn set_compiler_flags(flags: &str) {
    // SAFETY: no other thread of this script uses the environment.
    unsafe { env::set_var("CFLAGS", flags) }
}

/// The files after the colon of a rule for `make`.
fn prerequisites(rule: &str) -> Vec<PathBuf> {
    let (_, files) = rule.split_once(".o:").expect("a rule for an object");
    let files = files.replace("\\\n", " ").replace("\\ ", "\0");
    let unescape = |file: &str| file.replace('\0', " ").replace("\\#", "#").replace("$$", "$");
    files.split_ascii_whitespace().map(unescape).map(PathBuf::from).collect()
}

/// Returns the C files of the copy.
fn copy_folder(from: &Path, to: &Path) -> Vec<PathBuf> {
    fs::create_dir_all(to).expect("OUT_DIR is writable");
    let mut copies = Vec::new();
    for file in files_in(from) {
        let copy = to.join(file.file_name().expect("a name"));
        // Unlike `fs::copy`, this gives a writable copy of a read-only file.
        fs::write(&copy, fs::read(&file).expect("a readable file")).expect("OUT_DIR is writable");
        copies.push(copy);
    }
    copies.retain(|file| has_extension(file, "c"));
    copies
}

/// Sorted, so that builds are reproducible.
fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("a readable folder");
    let mut files: Vec<_> = entries.map(|entry| entry.expect("a readable folder").path()).collect();
    files.sort();
    files
}

fn has_extension(file: &Path, extension: &str) -> bool {
    file.extension().is_some_and(|own| own == extension)
}

impl Patch {
    fn apply(&self, folder: &Path) {
        let Self { file, anchor, addition } = self;
        let path = folder.join(file);
        let text = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{file}: {error}"));
        let count = text.matches(anchor).count();
        assert!(count == 1, "a patch no longer applies: Lua's {file} has `{anchor}` {count} times");
        let patched = text.replace(anchor, &format!("{anchor}{addition}"));
        fs::write(path, patched).expect("OUT_DIR is writable");
    }
}
