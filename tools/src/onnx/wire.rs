//! Protobuf's wire format. Fields borrow from the file, so no length in it decides an allocation.

pub(super) type Decoded<T> = Result<T, String>;

const CUT: &str = "it is cut short or damaged";

/// One field's payload.
#[derive(Clone, Copy, Debug)]
pub(super) enum Field<'a> {
    Varint(u64),
    /// Four or eight bytes.
    Fixed(&'a [u8]),
    Bytes(&'a [u8]),
}

fn varint(bytes: &mut &[u8]) -> Decoded<u64> {
    let length = bytes.iter().take(10).position(|byte| byte & 0x80 == 0).ok_or(CUT)? + 1;
    Ok(take(bytes, length as u64)?.iter().rfold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}

fn take<'a>(bytes: &mut &'a [u8], length: u64) -> Decoded<&'a [u8]> {
    let (taken, rest) = usize::try_from(length).ok().and_then(|length| bytes.split_at_checked(length)).ok_or(CUT)?;
    *bytes = rest;
    Ok(taken)
}

/// Calls `visit` with the number and payload of each field of a message.
pub(super) fn fields<'a>(mut bytes: &'a [u8], mut visit: impl FnMut(u64, Field<'a>) -> Decoded<()>) -> Decoded<()> {
    while !bytes.is_empty() {
        let tag = varint(&mut bytes)?;
        let field = match (tag >> 3, tag & 7) {
            (1.., 0) => Field::Varint(varint(&mut bytes)?),
            (1.., 1) => Field::Fixed(take(&mut bytes, 8)?),
            (1.., 2) => Field::Bytes(varint(&mut bytes).and_then(|length| take(&mut bytes, length))?),
            (1.., 5) => Field::Fixed(take(&mut bytes, 4)?),
            _ => return Err("it is not in protobuf's format".into()),
        };
        visit(tag >> 3, field)?;
    }
    Ok(())
}

/// The last field of this number, which is the one that counts.
pub(super) fn field(bytes: &[u8], number: u64) -> Decoded<Option<Field<'_>>> {
    let mut found = None;
    fields(bytes, |at, field| {
        if at == number {
            found = Some(field);
        }
        Ok(())
    })?;
    Ok(found)
}

fn wrong_type<T>() -> Decoded<T> {
    Err("a field has the wrong type".into())
}

impl<'a> Field<'a> {
    pub fn int(self) -> Decoded<i64> {
        if let Self::Varint(value) = self { Ok(value as i64) } else { wrong_type() }
    }

    pub fn bytes(self) -> Decoded<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { wrong_type() }
    }

    pub fn text(self) -> Decoded<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| "a name is not UTF-8".into())
    }

    /// Visits the integers of a repeated field, packed or not.
    pub fn ints(self, mut visit: impl FnMut(i64) -> Decoded<()>) -> Decoded<()> {
        let Self::Bytes(mut bytes) = self else { return visit(self.int()?) };
        while !bytes.is_empty() {
            visit(varint(&mut bytes)? as i64)?;
        }
        Ok(())
    }

    /// The `N`-byte values of a repeated field, packed or not.
    pub fn fixed<const N: usize>(self) -> Decoded<&'a [[u8; N]]> {
        match self {
            Self::Fixed(bytes) if bytes.len() == N => Ok(bytes.as_chunks().0),
            Self::Bytes(bytes) if bytes.len() % N == 0 => Ok(bytes.as_chunks().0),
            _ => wrong_type(),
        }
    }
}
