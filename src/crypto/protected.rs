//! Private keys that a passphrase may protect: encrypted PKCS#8, and OpenSSH's format.

use super::{PublicKey, SecretKey, openssh, pem, random_bytes};
use pkcs8::der::asn1::OctetString;
use pkcs8::der::{Decode as _, Encode as _};
use pkcs8::pkcs5::{pbes2, scrypt};
use pkcs8::{EncryptedPrivateKeyInfoOwned, PrivateKeyInfoRef};

const PKCS8_LABEL: &str = "ENCRYPTED PRIVATE KEY";
const OPENSSH_LABEL: &str = "OPENSSH PRIVATE KEY";

// A file chooses its own cost, so each of these keeps one attempt to some seconds.
const MAX_PBKDF2_ITERATIONS: u32 = 10_000_000;
const MAX_BCRYPT_ROUNDS: u32 = 1024;
/// N × r, in blocks of 128 bytes: 256 MiB.
const MAX_SCRYPT_MEMORY: u128 = 1 << 21;
/// N × r × p.
const MAX_SCRYPT_WORK: u128 = 1 << 24;
/// r × p, which sizes a second buffer.
const MAX_SCRYPT_LANES: u128 = 1 << 10;

/// log N, r and p of the keys that are written. OpenSSL reads none that needs 32 MiB, so p adds the cost.
const SCRYPT: (u8, u32, u32) = (14, 8, 8);

/// One of these keys, whose cost is within the limits.
pub(crate) enum ProtectedKey {
    Pkcs8(EncryptedPrivateKeyInfoOwned),
    OpenSsh(Box<ssh_key::PrivateKey>),
}

/// Why one is of no use. Each text completes "it holds ...".
pub(crate) enum Unusable {
    /// Encrypted in a way that is not read, or damaged.
    Unreadable(&'static str),
    OtherAlgorithm(String),
    TooCostly(String),
    /// Or the encrypted bytes are damaged, which looks the same.
    WrongPassphrase,
}

impl ProtectedKey {
    /// The one in `text`, if there is one.
    pub fn find(text: &str) -> Result<Option<ProtectedKey>, Unusable> {
        let pkcs8 = pem::read(text, PKCS8_LABEL).map(|der| ProtectedKey::of_pkcs8(&der));
        pkcs8
            .or_else(|| pem::read(text, OPENSSH_LABEL).map(|it| ProtectedKey::of_openssh(&it)))
            .transpose()
    }

    fn of_pkcs8(der: &[u8]) -> Result<ProtectedKey, Unusable> {
        let unreadable =
            || Unusable::Unreadable("an encrypted private key that is damaged or of an old scheme");
        let info = EncryptedPrivateKeyInfoOwned::from_der(der).map_err(|_| unreadable())?;
        match &info.encryption_algorithm.pbes2().ok_or_else(unreadable)?.kdf {
            pbes2::Kdf::Pbkdf2(kdf) => {
                afford("PBKDF2 iterations", kdf.iteration_count, MAX_PBKDF2_ITERATIONS)?
            }
            // pkcs5 panics at a cost of 0.
            pbes2::Kdf::Scrypt(kdf) if kdf.cost_parameter.is_power_of_two() => {
                let (n, r) = (u128::from(kdf.cost_parameter), u128::from(kdf.block_size));
                let p = u128::from(kdf.parallelization);
                afford("for scrypt's N × r", n * r, MAX_SCRYPT_MEMORY)?;
                afford("for scrypt's r × p", r * p, MAX_SCRYPT_LANES)?;
                afford("for scrypt's N × r × p", n * r * p, MAX_SCRYPT_WORK)?;
                scrypt::Params::try_from(kdf).map_err(|_| unreadable())?;
            }
            _ => return Err(unreadable()),
        }
        Ok(ProtectedKey::Pkcs8(info))
    }

    fn of_openssh(bytes: &[u8]) -> Result<ProtectedKey, Unusable> {
        let damaged = "an OpenSSH private key that is damaged or of another algorithm";
        let key = ssh_key::PrivateKey::from_bytes(bytes)
            .map_err(|_| Unusable::OtherAlgorithm(damaged.into()))?;
        if key.public_key().key_data().ed25519().is_none() {
            return Err(Unusable::OtherAlgorithm(openssh::unusable(key.algorithm().as_str())));
        }
        if let ssh_key::Kdf::Bcrypt { rounds, .. } = key.kdf() {
            afford("bcrypt rounds", *rounds, MAX_BCRYPT_ROUNDS)?;
        }
        Ok(ProtectedKey::OpenSsh(key.into()))
    }

    pub fn needs_passphrase(&self) -> bool {
        !matches!(self, ProtectedKey::OpenSsh(key) if !key.is_encrypted())
    }

    /// OpenSSH's format shows it without the passphrase.
    pub fn public(&self) -> Option<PublicKey> {
        let ProtectedKey::OpenSsh(key) = self else { return None };
        key.public_key().key_data().ed25519().map(|key| PublicKey(key.0))
    }

    /// The key itself. If it needs no passphrase, any will do.
    pub fn open(&self, passphrase: &[u8]) -> Result<SecretKey, Unusable> {
        let other = |what: &str| Unusable::OtherAlgorithm(what.into());
        match self {
            ProtectedKey::Pkcs8(info) => {
                let plain = info.decrypt(passphrase).map_err(|_| Unusable::WrongPassphrase)?;
                PrivateKeyInfoRef::from_der(plain.as_bytes())
                    .map_err(|_| Unusable::WrongPassphrase)?;
                SecretKey::from_pkcs8(plain.as_bytes())
                    .ok_or_else(|| other("an encrypted private key of another algorithm"))
            }
            ProtectedKey::OpenSsh(key) => {
                let decrypted = key.is_encrypted().then(|| key.decrypt(passphrase)).transpose();
                let decrypted = decrypted.map_err(|_| Unusable::WrongPassphrase)?;
                let pair = decrypted.as_ref().unwrap_or(key).key_data().ed25519();
                pair.map(|pair| SecretKey::from_seed(*pair.private.as_ref()))
                    .filter(|secret| Some(secret.public()) == self.public())
                    .ok_or_else(|| other("an OpenSSH private key whose halves do not match"))
            }
        }
    }
}

fn afford<N: Ord + std::fmt::Display>(what: &str, asked: N, most: N) -> Result<(), Unusable> {
    if asked <= most {
        return Ok(());
    }
    Err(Unusable::TooCostly(format!(
        "an encrypted key that asks {asked} {what}, over the limit of {most}"
    )))
}

impl SecretKey {
    /// The key as encrypted PKCS#8 PEM: scrypt and AES-256-CBC, with a fresh salt.
    pub(crate) fn to_encrypted_pem(&self, passphrase: &[u8]) -> String {
        let encrypt = || {
            let cost = scrypt::Params::new(SCRYPT.0, SCRYPT.1, SCRYPT.2).ok()?;
            let (salt, iv) = (random_bytes::<16>(), random_bytes());
            let scheme = pbes2::Parameters::generate_scrypt_aes256cbc(cost, &salt, iv).ok()?;
            let encrypted = scheme.encrypt(passphrase, &self.to_pkcs8()).ok()?;
            let info = EncryptedPrivateKeyInfoOwned {
                encryption_algorithm: scheme.into(),
                encrypted_data: OctetString::new(encrypted).ok()?,
            };
            info.to_der().ok()
        };
        pem::write(PKCS8_LABEL, &encrypt().expect("the parameters are fixed, and valid"))
    }
}
