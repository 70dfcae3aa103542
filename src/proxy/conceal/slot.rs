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

/// A key that holds the id of a token beside it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum IdKey {
    Id,
    PackageId,
    /// The id key of this site, which is neither of those.
    OfSite(u8),
}

impl IdKey {
    fn named(name: &[u8], sites: &[Site]) -> Option<Self> {
        match name {
            b"id" => Some(Self::Id),
            b"package_id" => Some(Self::PackageId),
            _ => sites.iter().position(|site| site.id.as_bytes() == name).map(|index| Self::OfSite(index as u8)),
        }
    }

    pub fn of(token: TokenKey, sites: &[Site]) -> Option<Self> {
        match token {
            TokenKey::Site(index) => Self::named(sites[usize::from(index)].id.as_bytes(), sites),
            TokenKey::Access => Some(Self::Id),
            TokenKey::Package => Some(Self::PackageId),
            TokenKey::User => None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Slot {
    /// The sites whose path leads through this value, one bit each.
    sites: u32,
    /// The site that this value is.
    site: Option<u8>,
    /// Set under a token's key at any depth, since a token in a list or wrapper is still one.
    unlisted: Option<TokenKey>,
    pub id: Option<IdKey>,
    pub is_secret: bool,
}

impl Slot {
    pub fn root(sites: &[Site]) -> Self {
        Self { sites: ((1u64 << sites.len()) - 1) as u32, ..Self::default() }
    }

    pub fn token(&self) -> Option<TokenKey> {
        self.site.map(TokenKey::Site).or(self.unlisted)
    }

    pub fn matters(&self) -> bool {
        self.id.is_some() || self.token().is_some()
    }

    /// The slot of the items of an array in this slot, which has `depth` containers around it.
    pub fn item(&self, depth: usize, sites: &[Site]) -> Self {
        self.step(depth, sites, |step| *step == Step::Each)
    }

    /// The slot of the value under `key` of an object in this slot.
    #[inline(always)]
    pub fn member(&self, key: &[u8], depth: usize, sites: &[Site], redacts: bool) -> Self {
        let mut slot = self.step(depth, sites, |step| matches!(step, Step::Key(name) if name.as_bytes() == key));
        match key {
            b"access_token" => slot.unlisted = Some(TokenKey::Access),
            b"package_token" => slot.unlisted = Some(TokenKey::Package),
            b"token" if depth == 0 => slot.unlisted = Some(TokenKey::User),
            _ => slot.id = IdKey::named(key, if self.sites == 0 { &[] } else { sites }),
        }
        slot.is_secret |= redacts && names_secret(key);
        slot
    }

    #[inline(always)]
    fn step(&self, depth: usize, sites: &[Site], is_taken: impl Fn(&Step) -> bool) -> Self {
        let mut slot = Self { unlisted: self.unlisted, is_secret: self.is_secret, ..Self::default() };
        let mut open = self.sites;
        while open != 0 {
            let index = open.trailing_zeros();
            open &= open - 1;
            let steps = &sites[index as usize].steps;
            if is_taken(&steps[depth]) {
                if steps.len() == depth + 1 {
                    slot.site = slot.site.or(Some(index as u8));
                } else {
                    slot.sites |= 1 << index;
                }
            }
        }
        slot
    }
}

/// A Bloom filter of the keys that `Slot::member` looks for.
#[derive(Clone, Copy)]
pub(super) struct KeyFilter(u64);

impl KeyFilter {
    pub fn new(sites: &[Site]) -> Self {
        let steps = sites.iter().flat_map(|site| &site.steps);
        let listed = steps.filter_map(|step| if let Step::Key(key) = step { Some(key) } else { None });
        let listed = listed.chain(sites.iter().map(|site| &site.id)).map(String::as_str);
        let all = ["access_token", "package_token", "token", "id", "package_id"].into_iter().chain(listed);
        Self(all.fold(0, |bits, key| bits | Self::bit(key.as_bytes())))
    }

    #[inline]
    pub fn may_hold(self, key: &[u8]) -> bool {
        self.0 & Self::bit(key) != 0
    }

    #[inline]
    fn bit(key: &[u8]) -> u64 {
        1 << ((key.len() + 5 * usize::from(*key.first().unwrap_or(&0))) % 64)
    }
}

/// By part of the name, since MASV's replies are only partly known.
fn names_secret(key: &[u8]) -> bool {
    let key = key.to_ascii_lowercase();
    ["secret", "password", "access_code", "accesscode", "credential"]
        .iter()
        .any(|word| memmem::find(&key, word.as_bytes()).is_some())
}
