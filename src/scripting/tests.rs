//! The codecs and the memory limit, driven through scripts without a server.

use std::cell::RefCell;

use proptest::prelude::*;

use super::*;
use crate::resp::Argv;

/// Answers every command with its own words, and keeps the script's reply.
#[derive(Default)]
struct Echo(Vec<u8>);

impl Server for Echo {
    fn call(&mut self, words: Words<'_>, _: Protocol, reply: &mut Vec<u8>) -> Result<(), Stop> {
        words.encode(reply);
        Ok(())
    }

    fn permits(&mut self, _: Words<'_>) -> Option<bool> {
        Some(true)
    }

    fn propagate_to(&mut self, _: Targets) {}

    fn check_in(&mut self) -> Result<(), Stop> {
        Ok(())
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}

    fn reply(&mut self, reply: &[u8]) {
        self.0 = reply.into();
    }
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

fn run_within(memory_limit: usize, source: &str, arguments: &[&[u8]]) -> String {
    let program = CACHE.with_borrow_mut(|cache| cache.load(source.as_bytes(), usize::MAX)).unwrap();
    let arguments: Argv = arguments.iter().collect();
    let mut host = Echo::default();
    let keys = Words::default();
    let arguments = arguments.words();
    program
        .run(&mut host, Invocation { keys, arguments, protocol: Protocol::Resp2, memory_limit })
        .unwrap();
    String::from_utf8_lossy(&host.0).into()
}

fn run(source: &str, arguments: &[&[u8]]) -> String {
    run_within(16 << 20, source, arguments)
}

/// Whether `condition` holds, which may compare tables with `same`.
fn holds(condition: &str, arguments: &[&[u8]]) -> Result<(), TestCaseError> {
    let source = format!(
        "local function same(a, b)
            if type(a) ~= 'table' or type(b) ~= 'table' then return a == b or (a ~= a and b ~= b) end
            for key in pairs(a) do if not same(a[key], b[key]) then return false end end
            for key in pairs(b) do if a[key] == nil then return false end end
            return true
        end
        local value = loadstring('return ' .. ARGV[1])
        {condition}"
    );
    prop_assert_eq!(run(&source, arguments), ":1\r\n");
    Ok(())
}

/// A Lua expression whose value both JSON and MessagePack can hold exactly.
fn expression() -> impl Strategy<Value = String> {
    let string = || {
        prop::collection::vec(any::<u8>(), 0..40).prop_map(|bytes| {
            format!("'{}'", bytes.iter().map(|byte| format!("\\{byte:03}")).collect::<String>())
        })
    };
    let leaf = prop_oneof![
        any::<bool>().prop_map(|value| value.to_string()),
        (any::<i64>(), 20..64u32).prop_map(|(bits, shift)| (bits >> shift).to_string()),
        (any::<i32>(), -40..40i32).prop_map(|(digits, exponent)| format!("{digits}e{exponent}")),
        string(),
    ];
    leaf.prop_recursive(5, 60, 20, move |inner| {
        let field = (string(), inner.clone()).prop_map(|(key, value)| format!("[{key}]={value}"));
        prop_oneof![prop::collection::vec(inner, 0..20), prop::collection::vec(field, 0..20)]
            .prop_map(|items| format!("{{{}}}", items.join(",")))
    })
}

/// Bytes that are mostly made of these space-separated pieces.
fn pieced(pieces: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let known = prop::sample::select(pieces.split(' ').collect::<Vec<_>>()).prop_map(Vec::from);
    let piece = prop_oneof![12 => known, 1 => any::<u8>().prop_map(|byte| vec![byte])];
    prop::collection::vec(piece, 0..12).prop_map(|pieces| pieces.concat())
}

proptest! {
    #[test]
    fn values_survive_both_codecs(value in expression()) {
        holds("return same(value(), cjson.decode(cjson.encode(value())))", &[value.as_bytes()])?;
        holds("return same(value(), cmsgpack.unpack(cmsgpack.pack(value())))", &[value.as_bytes()])?;
    }

    #[test]
    fn any_json_is_decoded_or_refused_with_a_place(
        text in pieced(r#"[ ] { } , : " "a" \u d83d \udc00 \ 1 - 0x . e inf nan true null"#),
    ) {
        let check = "local ok, result = pcall(cjson.decode, ARGV[2])
            return ok or (result:find('at character %d+$') or result:find('UTF-16', 1, true)) ~= nil";
        holds(check, &[b"", &text])?;
    }

    #[test]
    fn any_message_pack_is_unpacked_or_refused(bytes in prop::collection::vec(any::<u8>(), 0..40)) {
        let check = "local ok, offset = pcall(cmsgpack.unpack_one, ARGV[2])
            if not ok then return (offset:find('in input.$') or offset:find('^table index')) ~= nil end
            return offset == -1 or pcall(cmsgpack.unpack, ARGV[2]:sub(1, offset))";
        holds(check, &[b"", &bytes])?;
    }

    #[test]
    fn struct_stays_inside_its_data(
        format in pieced("b B h i I3 i0 i17 l f d x c c0 c2 s < > ! !2 9 2147483647"),
        data in prop::collection::vec(any::<u8>(), 0..60),
        offset in prop_oneof![-2..70i64, any::<i64>()],
    ) {
        let check = "pcall(struct.pack, ARGV[2], 1, -2, '3', 2^70, ARGV[3])
            local results, sized, size = {pcall(struct.unpack, ARGV[2], ARGV[3], ARGV[4])}, pcall(struct.size, ARGV[2])
            if not results[1] or not sized or size == 0 then return true end
            return results[#results] <= #ARGV[3] + 1";
        holds(check, &[b"", &format, &data, offset.to_string().as_bytes()])?;
    }

    #[test]
    fn integers_survive_struct(bits: i64, size in 1..=6usize, order in "[<>]") {
        let check = "return struct.unpack(ARGV[2], struct.pack(ARGV[2], value())) == value()";
        let number = (bits >> (64 - 8 * size)).to_string();
        holds(check, &[number.as_bytes(), format!("{order}i{size}").as_bytes()])?;
    }

    #[test]
    fn bit_agrees_with_rust(left: i32, right: i32) {
        let source = "local a, b = ARGV[1], ARGV[2]
            return table.concat({bit.bxor(a, b), bit.arshift(a, b), bit.rol(a, b), bit.tohex(a)}, ' ')";
        let shifted = left >> (right & 31);
        let rotated = left.rotate_left(right as u32);
        let expected = format!("\n{} {shifted} {rotated} {left:08x}\r\n", left ^ right);
        let reply = run(source, &[left.to_string().as_bytes(), right.to_string().as_bytes()]);
        prop_assert!(reply.ends_with(&expected), "{}", reply);
    }

    #[test]
    fn substituting_each_match_for_itself_changes_nothing(
        pattern in pieced("a b . %a %S [ ] ^ $ ( ) () * + - ? % %b %f %1"),
        subject in pieced("a b ( ) ab 1"),
    ) {
        let check = "local ok, result = pcall(string.gsub, ARGV[3], ARGV[2], '%0')
            return result == ARGV[3] or not ok and (result:find('pattern') or result:find('capture')) ~= nil";
        holds(check, &[b"", &pattern, &subject])?;
    }

    #[test]
    fn numbers_are_written_as_c_writes_them(
        number in prop_oneof![prop::num::f64::NORMAL, -1e15..1e15f64, (-999..999i32).prop_map(|n| f64::from(n) / 8.0)],
        precision in 1..=14usize,
    ) {
        let mut written = Vec::new();
        crate::text::printf::general(&mut written, number, precision);
        let number = format!("{number:e}");
        let format = format!("%.{precision}g");
        holds("return ARGV[2]:format(value()) == ARGV[3]", &[number.as_bytes(), format.as_bytes(), &written])?;
    }
}

#[test]
fn memory_may_run_out_at_any_point() {
    let source = "local items = {}
        for i = 1, 30 do
            local text = coroutine.wrap(function() coroutine.yield(cjson.encode({i, {key = i}})) end)()
            items[i] = {redis.call('echo', text), cmsgpack.unpack(cmsgpack.pack(cjson.decode(text)))}
            items[i][3] = assert(loadstring('return ' .. i))() .. text:gsub('%d', function(d) return d .. d end)
        end
        return #items";
    assert_eq!(run(source, &[]), ":30\r\n");
    let start = CACHE.with_borrow(Cache::heap) / 8;
    let replies: Vec<_> =
        (0..1500).map(|step| run_within(start + step * 151, source, &[])).collect();
    assert!(replies.iter().all(|reply| reply == ":30\r\n" || reply.contains("not enough memory")));
    assert!(replies[0].starts_with("-ERR not enough memory") && replies[1499] == ":30\r\n");
}

#[test]
fn garbage_does_not_count_against_the_limit() {
    let source = "local kept = {}
        for i = 1, 5000 do kept[i] = string.rep('k', 1000) .. i end
        for i = 1, 200000 do local garbage = {i, i} end
        return #kept";
    assert_eq!(run_within(8 << 20, source, &[]), ":5000\r\n");
}

#[test]
fn the_least_recently_used_script_is_evicted_unless_it_is_pinned() {
    let mut cache = Cache::default();
    let source = |number: usize| format!("return {number}").into_bytes();
    for number in 0..503 {
        cache.load(&source(number), usize::MAX).unwrap();
        if number == 400 {
            cache.pin(&source(0), usize::MAX).unwrap();
            cache.get(&cache::digest(&source(1))).unwrap();
        }
    }
    let kept = [0, 1, 2, 3, 4].map(|number| cache.peek(&cache::digest(&source(number))).is_some());
    assert_eq!((kept, cache.evicted, cache.count()), ([true, true, false, false, true], 2, 501));
}
