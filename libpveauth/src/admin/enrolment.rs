//! Adds second factors.

use zeroize::Zeroizing;

use super::factors::{MARKER, RECOVERY_ID};
use super::{Admin, Operation, Transaction, check_length};
use crate::factors::{Kind, enrolment, old_style_entries, recovery, totp, typed, yubico};
use crate::format::domains::RealmFactor;
use crate::format::tfa::{Algorithm, Entry, Totp, TotpKey, UserFactors, decode_base32, decode_old_secret};
use crate::format::user_cfg::UserCfg;
use crate::store::File;
use crate::{Error, Result, Secret, Verdict, limits, random_uuid};

const PUBLIC_ID_LEN: usize = 12;

/// A new TOTP key; `None` takes the default.
#[derive(Default)]
pub struct TotpOptions<'a> {
    /// Base32, a notation of old-style keys, or an `otpauth://` URI. The default is random.
    pub secret: Option<&'a str>,
    pub issuer: Option<&'a str>,
    pub algorithm: Option<&'a str>,
    pub digits: Option<u8>,
    pub period: Option<u64>,
}

impl TotpOptions<'_> {
    pub fn key_for(&self, user: &str) -> Result<TotpKey> {
        let undecodable = || Error::invalid("the secret is neither Base32 nor 40 hex digits");
        let mut key = match self.secret {
            None => enrolment::new_totp_key(user, None)?,
            Some(uri) if uri.starts_with("otpauth:") => TotpKey::from_uri(uri)?,
            Some(typed) => {
                let bare = Zeroizing::new(typed.replace(' ', ""));
                let secret = decode_old_secret(&bare).or_else(|| decode_base32(&bare));
                enrolment::new_totp_key(user, Some(secret.ok_or_else(undecodable)?))?
            }
        };
        key.digits = self.digits.unwrap_or(key.digits);
        key.period = self.period.unwrap_or(key.period);
        if let Some(issuer) = self.issuer {
            issuer.clone_into(&mut key.issuer);
        }
        if let Some(name) = self.algorithm {
            let unknown = || Error::invalid(format_args!("'{name}' is not one of SHA1, SHA256, SHA512"));
            key.algorithm = Algorithm::named(name).ok_or_else(unknown)?;
        }
        check_key(&key).map(|()| key)
    }
}

/// tfa.cfg has a size limit, and any user may add to it.
fn check_key(key: &TotpKey) -> Result<()> {
    check_length("the issuer", &key.issuer, limits::TOTP_ISSUER_CHARACTERS)?;
    check_length("the account", &key.account, limits::TOTP_ACCOUNT_CHARACTERS)?;
    let fault = match key.secret.bytes().len() {
        length if !limits::TOTP_SECRET_BYTES.contains(&length) => "the secret must have 80 to 1024 bits",
        _ if !totp::DIGITS.contains(&key.digits) => "a code must have 6 to 9 digits",
        _ if !limits::TOTP_PERIOD_SECONDS.contains(&key.period) => "the period must be 10 to 3600 seconds",
        _ => return Ok(()),
    };
    Err(Error::invalid(fault))
}

/// A secret for a user's `keys` field, in Base32.
pub fn random_oath_key() -> Result<Zeroizing<String>> {
    Ok(TotpKey::new(Secret::random(*limits::TOTP_SECRET_BYTES.start())?, "", "").secret_base32())
}

impl Admin {
    pub(super) fn check_could_use_factor(&self, users: &UserCfg, user: &str, kind: Kind) -> Result<()> {
        users.user(user)?;
        self.enforced_factor(user, kind).map(drop)
    }

    /// `code` proves that the app has the key, and cannot be used again. Returns the entry's id.
    pub fn add_totp(&self, user: &str, key: TotpKey, code: &Secret, description: &str) -> Result<String> {
        check_key(&key)?;
        let step = totp::matching_step(&key, code, self.now());
        let step =
            step.ok_or_else(|| Error::denied("wrong code: check the secret, and the clocks of both sides"))?;
        self.perform(&Operation::AddFactor(user, Kind::Totp), |tx| {
            let mut entry = self.new_entry(Totp { key: key.clone(), last_count: None }, description)?;
            let (id, release, now) = (entry.id.clone(), tx.users().release, tx.now);
            let factors = self.factors_to_extend(tx, user, Kind::Totp)?;
            entry.entry = enrolment::proven_totp(&self.store, release, user, key, step, now)?;
            factors.totp.push(entry);
            Ok(id)
        })
    }

    /// Returns the keys, which are stored nowhere.
    pub fn add_recovery_keys(&self, user: &str) -> Result<Vec<Zeroizing<String>>> {
        let (set, keys) = recovery::generate(self.now())?;
        self.perform(&Operation::AddFactor(user, Kind::Recovery), |tx| {
            if self.factors_to_extend(tx, user, Kind::Recovery)?.recovery.replace(set).is_some() {
                let advice = format_args!("first delete the entry '{RECOVERY_ID}'");
                return Err(Error::exists("a set of recovery keys for", user).context(advice));
            }
            Ok(keys)
        })
    }

    /// The realm's Yubico server must accept `otp`. Returns the entry's id.
    pub fn add_yubikey(&self, user: &str, otp: &Secret, description: &str) -> Result<String> {
        self.admit(&Operation::AddFactor(user, Kind::Yubico))?;
        let not_an_otp = || Error::invalid("a YubiKey OTP has 32 to 48 letters");
        let Some((Kind::Yubico, otp)) = &typed::understand(otp.bytes()) else { return Err(not_an_otp()) };
        let public_id = otp.text().and_then(|otp| otp.get(..PUBLIC_ID_LEN)).ok_or_else(not_an_otp)?;
        let entry = self.new_entry(public_id.to_ascii_lowercase(), description)?;
        let Some(RealmFactor::Yubico(account)) = self.enforced_factor(user, Kind::Yubico)? else {
            return Err(Error::invalid("the realm has no Yubico account"));
        };
        if let Verdict::Rejected(reason) = yubico::verify(&account, otp)? {
            return Err(Error::denied(reason));
        }
        self.perform(&Operation::AddFactor(user, Kind::Yubico), |tx| {
            let id = entry.id.clone();
            self.factors_to_extend(tx, user, Kind::Yubico)?.yubico.push(entry);
            Ok(id)
        })
    }

    pub(super) fn new_entry<T>(&self, payload: T, description: &str) -> Result<Entry<T>> {
        check_length("the description", description, limits::DESCRIPTION_CHARACTERS)?;
        Entry::new(payload, description, self.now())
    }

    /// The user's part of tfa.cfg, ready for one more entry: old-style keys have moved in.
    pub(super) fn factors_to_extend<'t>(
        &self,
        tx: &'t mut Transaction<'_>,
        user: &str,
        kind: Kind,
    ) -> Result<&'t mut UserFactors> {
        let record = tx.users().user(user)?;
        let old = old_style_entries(user, record, self.enforced_factor(user, kind)?.as_ref());
        if record.keys != MARKER {
            tx.users_mut().user_mut(user)?.keys = MARKER.into();
        }
        tx.remove(File::Invitation(user));
        let key = tx.key_in_tfa(user)?;
        let factors = tx.tfa_mut()?.users.entry(key).or_default();
        if factors.totp.len() + factors.webauthn.len() + factors.yubico.len() >= limits::FACTORS_PER_USER {
            return Err(Error::limit(format_args!(
                "a user may have at most {} second factors",
                limits::FACTORS_PER_USER
            )));
        }
        // Wrong invitation codes were no guesses at this factor.
        if !factors.has_entries() && !old.has_entries() {
            *factors = UserFactors::default();
        }
        let is_same = |a: &Totp, b: &Totp| {
            (&a.key.secret, a.key.digits, a.key.period) == (&b.key.secret, b.key.digits, b.key.period)
        };
        move_in(&mut factors.totp, old.totp, is_same)?;
        move_in(&mut factors.yubico, old.yubico, |a, b| a.eq_ignore_ascii_case(b))?;
        Ok(factors)
    }

    fn enforced_factor(&self, user: &str, kind: Kind) -> Result<Option<RealmFactor>> {
        enrolment::check_realm_takes(&self.realm_of(user)?, kind)
    }
}

/// Proxmox's logins may already have copied an old-style key into tfa.cfg.
fn move_in<T>(
    entries: &mut Vec<Entry<T>>,
    old: Vec<Entry<T>>,
    is_same: impl Fn(&T, &T) -> bool,
) -> Result<()> {
    for key in old {
        if !entries.iter().any(|present| present.enable && is_same(&present.entry, &key.entry)) {
            entries.push(Entry { id: random_uuid()?, ..key });
        }
    }
    Ok(())
}
