//! A sample of each RESP type, for the authors of clients. The values are those that Redis sends.

use crate::command_spec::{Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;

pub fn sample(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mut out = call.out();
    match &*args.keyword().ok_or(CommandError::Syntax)? {
        b"STRING" => out.bulk("Hello World"),
        b"INTEGER" => out.int(12345),
        b"DOUBLE" => out.double(3141.0 / 1000.0),
        b"BIGNUM" => out.big_number(b"1234567999999999999999999999999999999"),
        b"NULL" => out.null(),
        b"TRUE" => out.boolean(true),
        b"FALSE" => out.boolean(false),
        b"VERBATIM" => out.verbatim(b"txt", "This is a verbatim\nstring"),
        kind @ (b"ARRAY" | b"SET") => {
            if kind == b"SET" {
                out.set(3)
            } else {
                out.array(3)
            }
            for number in 0..3 {
                out.int(number);
            }
        }
        b"MAP" => {
            out.map(3);
            for number in 0..3 {
                out.int(number);
                out.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n");
                out.field("key-popularity").array(2);
                out.field("key:123").int(90);
            }
            out.bulk("Some real reply following the attribute");
        }
        b"PUSH" if !out.is_resp3() => {
            return Err(CommandError::Plain("RESP2 is not supported by this command"));
        }
        b"PUSH" => {
            out.bulk("Some real reply following the push reply");
            out.push(2);
            out.field("server-cpu-usage").int(42);
        }
        _ => {
            return Err(CommandError::Plain(
                "Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(Flow::Done)
}
