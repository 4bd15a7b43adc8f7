//! Macros that turn one declaration into a Rust type, its reader, its writer and its reference entry.

#[doc(hidden)]
#[macro_export]
macro_rules! field {
    (default) => { None };
    (default $default:expr) => { Some($default) };
    (info $name:ident [$($doc:literal)*] $($default:expr)?) => {
        $crate::FieldInfo {
            name: stringify!($name),
            doc: concat!($($doc, "\n"),*),
            default: stringify!($($default)?),
        }
    };
}

/// Declares a struct that is written as `{field = value, ...}`. A field with `= default` may be left out.
#[macro_export]
macro_rules! record {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[doc = $doc:literal])* $field:ident: $ty:ty $(= $default:expr)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis struct $name { $($(#[doc = $doc])* pub $field: $ty,)* }

        impl $crate::Record for $name {
            const FIELDS: &'static [$crate::FieldInfo] = &[$($crate::field!(info $field [$($doc)*] $($default)?)),*];

            fn take(attrs: &mut $crate::Attrs) -> ::std::result::Result<Self, String> {
                Ok(Self { $($field: attrs.take(stringify!($field), $crate::field!(default $($default)?))?,)* })
            }

            fn put(&self, attrs: &mut $crate::Attrs) {
                $(attrs.put(stringify!($field), &self.$field, $crate::field!(default $($default)?));)*
            }
        }
    };
}

/// Declares an enum whose variants are written as bare words.
#[macro_export]
macro_rules! words {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[doc = $doc:literal])* $(#[default $($none:tt)?])? $variant:ident = $word:literal,)+
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        $vis enum $name { $($(#[doc = $doc])* $(#[default $($none)?])? $variant,)+ }

        impl $name {
            /// Every variant, in the order declared.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// Each word and its doc comment, for reference pages.
            pub const WORDS: &'static [(&'static str, &'static str)] = &[$(($word, concat!($($doc, "\n"),*))),+];

            /// How it is written.
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.pad(self.word())
            }
        }

        impl ::std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> ::std::result::Result<Self, String> {
                let found = Self::ALL.iter().copied().find(|variant| variant.word() == word);
                found.ok_or_else(|| format!("expected one of {}", [$($word),+].join(", ")))
            }
        }

        impl $crate::AttrValue for $name {
            fn from_attr(attr: $crate::Attr) -> ::std::result::Result<Self, String> {
                if let $crate::Attr::Word(word) = attr { word.parse() } else { "".parse() }
            }

            fn to_attr(&self) -> $crate::Attr {
                $crate::Attr::Word(self.word().into())
            }
        }
    };
}

/// Declares a dialect's ops: `Variant = "name" ("operands", least, most) { attributes }`.
#[macro_export]
macro_rules! ops {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {$(
        $(#[doc = $doc:literal])* $variant:ident = $text:literal ($operands:literal, $least:expr, $most:expr)
        $({ $($(#[doc = $fdoc:literal])* $field:ident: $ty:ty $(= $default:expr)?,)* })?,
    )+}) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis enum $name { $($(#[doc = $doc])* $variant $({ $($(#[doc = $fdoc])* $field: $ty,)* })?,)+ }

        impl $name {
            /// The declaration of every op.
            pub const ALL: &'static [$crate::OpInfo] = &[$($crate::OpInfo {
                name: $text,
                doc: concat!($($doc, "\n"),*),
                operands: $operands,
                arity: ($least, $most),
                fields: &[$($($crate::field!(info $field [$($fdoc)*] $($default)?)),*)?],
            }),+];

            /// This op's declaration.
            pub fn info(&self) -> &'static $crate::OpInfo {
                enum Index { $($variant),+ }
                &Self::ALL[match self { $(Self::$variant { .. } => Index::$variant as usize,)+ }]
            }

            /// Reads the op of this name from its attributes. `None` if there is no such op.
            pub(crate) fn read(name: &str, attrs: &mut $crate::Attrs) -> ::std::result::Result<Option<Self>, String> {
                Ok(Some(match name {
                    $($text => Self::$variant $({
                        $($field: attrs.take(stringify!($field), $crate::field!(default $($default)?))?,)*
                    })?,)+
                    _ => return Ok(None),
                }))
            }

            /// Adds the op's attributes to `attrs`.
            pub(crate) fn write(&self, attrs: &mut $crate::Attrs) {
                match self {$(
                    Self::$variant $({ $($field,)* })? => {
                        $($(attrs.put(stringify!($field), $field, $crate::field!(default $($default)?));)*)?
                    }
                )+}
            }
        }
    };
}
