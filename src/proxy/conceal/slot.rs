//! What a JSON value means to the concealer, as the keys above it decide.

use memchr::memmem;

use crate::masv::{Site, Step};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TokenKey {
    /// By its index among the row's sites.
    Site(u8),
    Access,
    Package,
    User,
}

/// A key that holds the id of a token beside it, by a number that is not zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct IdKey(u8);

impl IdKey {
    const ID: Self = Self(1);
    const PACKAGE_ID: Self = Self(2);

    #[inline(always)]
    fn named(name: &[u8], sites: &[Site]) -> Option<Self> {
        match name {
            b"id" => Some(Self::ID),
            b"package_id" => Some(Self::PACKAGE_ID),
            _ => sites.iter().position(|site| site.id.as_bytes() == name).map(|index| Self(3 + index as u8)),
        }
    }

    #[inline(always)]
    pub fn of(token: TokenKey, sites: &[Site]) -> Option<Self> {
        match token {
            TokenKey::Site(index) => Self::named(sites[usize::from(index)].id.as_bytes(), sites),
            TokenKey::Access => Some(Self::ID),
            TokenKey::Package => Some(Self::PACKAGE_ID),
            TokenKey::User => None,
        }
    }
}

/// One word, since it is copied and tested at each bracket and key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Slot(u64);

/// The sites whose path leads through this value, one bit each.
const ON_PATHS: u64 = 0xFFFF_FFFF;
/// The site that this value is, counting from 1.
const SITE: u64 = 0xFF << 32;
const ID_KEY: u64 = 0xFF << 40;
/// Set under a token's key at any depth, since a token in a list or wrapper is still one.
const UNLISTED: u64 = ACCESS | PACKAGE | USER;
const ACCESS: u64 = 1 << 48;
const PACKAGE: u64 = 1 << 49;
const USER: u64 = 1 << 50;
const SECRET: u64 = 1 << 51;

impl Slot {
    pub fn root(sites: &[Site]) -> Self {
        Self((1 << sites.len()) - 1)
    }

    #[inline(always)]
    pub fn token(self) -> Option<TokenKey> {
        match (self.field(SITE), self.0 & UNLISTED) {
            (0, 0) => None,
            (0, ACCESS) => Some(TokenKey::Access),
            (0, PACKAGE) => Some(TokenKey::Package),
            (0, _) => Some(TokenKey::User),
            (site, _) => Some(TokenKey::Site(site - 1)),
        }
    }

    pub fn id(self) -> Option<IdKey> {
        Some(IdKey(self.field(ID_KEY))).filter(|key| key.0 != 0)
    }

    pub fn is_secret(self) -> bool {
        self.0 & SECRET != 0
    }

    pub fn may_be_token(self) -> bool {
        self.0 & (SITE | UNLISTED) != 0
    }

    pub fn matters(self) -> bool {
        self.0 & (SITE | UNLISTED | ID_KEY) != 0
    }

    /// The slot of the items of an array in this slot, which has `depth` containers around it.
    pub fn item(self, depth: usize, sites: &[Site]) -> Self {
        self.step(depth, sites, |step| *step == Step::Each)
    }

    /// The slot of the value under `key` of an object in this slot.
    #[inline(always)]
    pub fn member(self, key: &[u8], depth: usize, sites: &[Site], redacts: bool) -> Self {
        let slot = self.step(depth, sites, |step| matches!(step, Step::Key(name) if name.as_bytes() == key));
        let slot = match key {
            b"access_token" => Self(slot.0 & !UNLISTED | ACCESS),
            b"package_token" => Self(slot.0 & !UNLISTED | PACKAGE),
            b"token" if depth == 0 => Self(slot.0 & !UNLISTED | USER),
            _ => IdKey::named(key, if self.0 & ON_PATHS == 0 { &[] } else { sites })
                .map_or(slot, |id| slot.with_field(ID_KEY, id.0)),
        };
        if redacts && names_secret(key) { Self(slot.0 | SECRET) } else { slot }
    }

    #[inline(always)]
    fn step(self, depth: usize, sites: &[Site], is_taken: impl Fn(&Step) -> bool) -> Self {
        let (mut slot, mut open) = (Self(self.0 & (UNLISTED | SECRET)), self.0 & ON_PATHS);
        while open != 0 {
            let index = open.trailing_zeros();
            open &= open - 1;
            let steps = &sites[index as usize].steps;
            if is_taken(&steps[depth]) {
                if steps.len() > depth + 1 {
                    slot.0 |= 1 << index;
                } else if slot.field(SITE) == 0 {
                    slot = slot.with_field(SITE, index as u8 + 1);
                }
            }
        }
        slot
    }

    fn field(self, mask: u64) -> u8 {
        (self.0 >> mask.trailing_zeros()) as u8
    }

    fn with_field(self, mask: u64, value: u8) -> Self {
        Self(self.0 | u64::from(value) << mask.trailing_zeros())
    }
}

/// By part of the name, since MASV's replies are only partly known.
fn names_secret(key: &[u8]) -> bool {
    let key = key.to_ascii_lowercase();
    ["secret", "password", "access_code", "accesscode", "credential"]
        .iter()
        .any(|word| memmem::find(&key, word.as_bytes()).is_some())
}
