//! The kinds of value that many directives share.

use crate::text::number;

/// How a directive's text becomes a `T`, and back.
pub trait Syntax<T> {
    /// Changes `value` only if all of `text` is valid.
    fn set(&self, value: &mut T, text: &[u8]) -> Result<(), String>;
    fn show(&self, value: &T) -> Vec<u8>;
}

pub(super) fn default_of<T: Default>(syntax: &impl Syntax<T>, text: &str) -> T {
    let mut value = T::default();
    syntax.set(&mut value, text.as_bytes()).expect("a directive's default is valid");
    value
}

pub fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

/// A size with an optional unit: k, m and g count in thousands; kb, mb and gb in 1024s.
pub fn parse_size(text: &[u8]) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let factor = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(factor)
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn set(&self, value: &mut bool, text: &[u8]) -> Result<(), String> {
        *value = match text.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

pub const INT_MAX: i128 = i32::MAX as i128;
pub const LONG_MAX: i128 = i64::MAX as i128;

fn within<T: TryFrom<i128>>(number: i128, min: i128, max: i128) -> Result<T, String> {
    let fitting = (min..=max).contains(&number).then(|| number.try_into().ok()).flatten();
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

/// An integer between two bounds, inclusive.
pub struct Int(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Int {
    fn set(&self, value: &mut T, text: &[u8]) -> Result<(), String> {
        let number =
            number::parse_int(text).ok_or("argument couldn't be parsed into an integer")?;
        *value = within(number.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A number of bytes between two bounds, inclusive; see [`parse_size`].
pub struct Size(pub i128, pub i128);

impl Syntax<usize> for Size {
    fn set(&self, value: &mut usize, text: &[u8]) -> Result<(), String> {
        let size = parse_size(text).ok_or("argument must be a memory value")?;
        *value = within(size.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// Any text.
pub struct Text;

impl Syntax<Vec<u8>> for Text {
    fn set(&self, value: &mut Vec<u8>, text: &[u8]) -> Result<(), String> {
        *value = text.to_vec();
        Ok(())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Syntax<String> for Text {
    fn set(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        *value = str::from_utf8(text).map_err(|_| "argument must be valid UTF-8")?.to_owned();
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

impl Syntax<Vec<String>> for Text {
    fn set(&self, value: &mut Vec<String>, text: &[u8]) -> Result<(), String> {
        let mut line = String::new();
        self.set(&mut line, text)?;
        *value = line.split_ascii_whitespace().map(str::to_owned).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

/// Text that passes a test, and what to say if it does not.
pub struct Checked(pub fn(&[u8]) -> bool, pub &'static str);

impl Syntax<String> for Checked {
    fn set(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        if self.0(text) { Text.set(value, text) } else { Err(self.1.into()) }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

/// An enum whose variants have names; see `choice!`.
pub trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, variant)| *variant == self).map_or("", |(name, _)| name)
    }
}

/// One name of a [`Named`] enum.
pub struct OneOf;

impl<T: Named> Syntax<T> for OneOf {
    fn set(&self, value: &mut T, text: &[u8]) -> Result<(), String> {
        let found = T::NAMES.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
        let names = || T::NAMES.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        *value = found
            .ok_or_else(|| format!("argument(s) must be one of the following: {}", names()))?
            .1;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }
}

/// Declares a [`Named`] enum.
macro_rules! choice {
    ($(#[$doc:meta])* $type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type {
            #[default]
            $first,
            $($variant,)*
        }

        impl $crate::config::syntax::Named for $type {
            const NAMES: &[(&str, Self)] = &[($first_name, Self::$first), $(($name, Self::$variant)),*];
        }
    };
}

pub(super) use choice;
