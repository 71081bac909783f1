//! The fence around AWS-LC's C API, which reads certificates and keys and validates paths by
//! OpenSSL's rules. Each type owns one reference to its object.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_long, c_ulong, c_void};
use std::ptr::{self, NonNull};
use std::{fmt, slice};

use aws_lc_sys as ffi;

/// An object of the library, and the function that releases it.
struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    /// # Safety
    /// `object` is null, or a reference that the caller owns and that `free` releases.
    unsafe fn new(object: *mut T, free: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        NonNull::new(object).map(|object| Self(object, free))
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the contract of `new`.
        unsafe { (self.1)(self.get()) }
    }
}

const ALLOCATES: &str = "AWS-LC can allocate a small object";

/// Runs `read` on a stream of `bytes`, with no earlier error left in the library's queue.
fn with_stream<T>(bytes: &[u8], read: impl FnOnce(*mut ffi::BIO) -> T) -> T {
    // SAFETY: the stream only reads `bytes`, and is freed before they are.
    let stream = unsafe {
        ffi::ERR_clear_error();
        let stream = ffi::BIO_new_mem_buf(bytes.as_ptr().cast(), bytes.len() as isize);
        Owned::new(stream, ffi::BIO_vfree).expect(ALLOCATES)
    };
    read(stream.get())
}

/// Whether the latest read failed only because there was no further PEM block of its kind.
fn found_no_block() -> bool {
    // SAFETY: it only reads this thread's queue.
    let error = unsafe { ffi::ERR_peek_last_error() };
    ffi::ERR_GET_LIB(error) == ffi::ERR_LIB_PEM as c_int
        && ffi::ERR_GET_REASON(error) == ffi::PEM_R_NO_START_LINE
}

/// The library takes this as a passphrase. Given none, it would ask on the terminal.
fn as_passphrase(text: &CStr) -> *mut c_void {
    text.as_ptr().cast_mut().cast()
}

/// # Safety
/// `encode` is an `i2d` function: it stores a new buffer and returns its length, or fails.
unsafe fn encoded(encode: impl FnOnce(*mut *mut u8) -> c_int) -> Option<Vec<u8>> {
    let mut buffer = ptr::null_mut();
    let len = usize::try_from(encode(&raw mut buffer)).ok().filter(|&len| len > 0)?;
    // SAFETY: the buffer is ours, and has that length.
    unsafe {
        let bytes = slice::from_raw_parts(buffer, len).to_vec();
        ffi::OPENSSL_free(buffer.cast());
        Some(bytes)
    }
}

pub struct Certificate(Owned<ffi::X509>);

impl Certificate {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let len = c_long::try_from(der.len()).ok()?;
        let mut cursor = der.as_ptr();
        // SAFETY: it reads at most `len` bytes, and keeps no pointer to them.
        let parsed = unsafe {
            Owned::new(ffi::d2i_X509(ptr::null_mut(), &raw mut cursor, len), ffi::X509_free)
        };
        parsed.filter(|_| cursor == der.as_ptr_range().end).map(Self)
    }

    /// All the certificates in a text, or nothing if one of them is damaged.
    pub fn from_pem(text: &[u8]) -> Option<Vec<Self>> {
        with_stream(text, |stream| {
            // SAFETY: the stream is alive, and the certificate is new.
            let next = || unsafe {
                let no_passphrase = as_passphrase(c"");
                let next = ffi::PEM_read_bio_X509_AUX(stream, ptr::null_mut(), None, no_passphrase);
                Owned::new(next, ffi::X509_free).map(Self)
            };
            let certificates = std::iter::from_fn(next).collect();
            found_no_block().then_some(certificates)
        })
    }

    pub fn to_der(&self) -> Option<Vec<u8>> {
        // SAFETY: an `i2d` function, on a live certificate.
        unsafe { encoded(|out| ffi::i2d_X509(self.0.get(), out)) }
    }

    /// Its SubjectPublicKeyInfo, in DER.
    pub fn public_key(&self) -> Option<Vec<u8>> {
        // SAFETY: an `i2d` function, on a part of a live certificate.
        unsafe { encoded(|out| ffi::i2d_X509_PUBKEY(ffi::X509_get_X509_PUBKEY(self.0.get()), out)) }
    }

    pub fn belongs_to(&self, key: &PrivateKey) -> bool {
        // SAFETY: both are alive.
        unsafe { ffi::X509_check_private_key(self.0.get(), key.0.get()) == 1 }
    }

    /// Whether its key gives less than 112 bits of security.
    pub fn has_weak_key(&self) -> bool {
        // SAFETY: the key is null or a part of the live certificate.
        unsafe {
            let key = ffi::X509_get0_pubkey(self.0.get());
            if key.is_null() {
                return true;
            }
            let is_elliptic =
                matches!(ffi::EVP_PKEY_id(key), ffi::EVP_PKEY_EC | ffi::EVP_PKEY_ED25519);
            ffi::EVP_PKEY_bits(key) < if is_elliptic { 224 } else { 2048 }
        }
    }

    /// Whether it was signed over a digest for which collisions can be made.
    pub fn has_weak_signature(&self) -> bool {
        let mut digest = ffi::NID_undef;
        // SAFETY: the certificate is alive, and either output may be null.
        unsafe {
            let algorithm = ffi::X509_get_signature_nid(self.0.get());
            ffi::OBJ_find_sigid_algs(algorithm, &raw mut digest, ptr::null_mut());
        }
        matches!(digest, ffi::NID_md4 | ffi::NID_md5 | ffi::NID_sha1)
    }
}

pub struct PrivateKey(Owned<ffi::EVP_PKEY>);

pub enum KeyError {
    Absent,
    /// The passphrase is wrong, or the key is damaged or of an unknown kind.
    Unreadable,
}

impl PrivateKey {
    /// The first key in a text: PKCS #1, SEC 1 or PKCS #8, encrypted or not.
    pub fn from_pem(text: &[u8], passphrase: &CStr) -> Result<Self, KeyError> {
        // SAFETY: the stream is alive, the passphrase is only read, and the key is new.
        let key = with_stream(text, |stream| unsafe {
            let passphrase = as_passphrase(passphrase);
            let key = ffi::PEM_read_bio_PrivateKey(stream, ptr::null_mut(), None, passphrase);
            Owned::new(key, ffi::EVP_PKEY_free)
        });
        match key {
            Some(key) => Ok(Self(key)),
            None if found_no_block() => Err(KeyError::Absent),
            None => Err(KeyError::Unreadable),
        }
    }

    pub fn to_pkcs8(&self) -> Option<Vec<u8>> {
        // SAFETY: the key is alive, its wrapping is new, and that goes to an `i2d` function.
        unsafe {
            let info = ffi::EVP_PKEY2PKCS8(self.0.get());
            let info = Owned::new(info, ffi::PKCS8_PRIV_KEY_INFO_free)?;
            encoded(|out| ffi::i2d_PKCS8_PRIV_KEY_INFO(info.get(), out))
        }
    }
}

/// The end of a connection that a certificate must be fit for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Client,
    Server,
}

/// Why a path is not valid.
pub enum Refusal {
    Expired,
    NotYetValid,
    UnknownIssuer,
    BadSignature,
    WrongPurpose,
    /// In the library's words.
    Other(String),
}

impl Refusal {
    fn from_code(code: c_int) -> Self {
        match code {
            ffi::X509_V_ERR_CERT_HAS_EXPIRED => Self::Expired,
            ffi::X509_V_ERR_CERT_NOT_YET_VALID => Self::NotYetValid,
            ffi::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | ffi::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | ffi::X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE
            | ffi::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | ffi::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => Self::UnknownIssuer,
            ffi::X509_V_ERR_CERT_SIGNATURE_FAILURE => Self::BadSignature,
            ffi::X509_V_ERR_INVALID_PURPOSE => Self::WrongPurpose,
            _ => {
                // SAFETY: every code has a static string.
                let text =
                    unsafe { CStr::from_ptr(ffi::X509_verify_cert_error_string(code.into())) };
                Self::Other(text.to_string_lossy().into_owned())
            }
        }
    }
}

/// The certificates that are trusted.
pub struct Authorities(Owned<ffi::X509_STORE>);

// SAFETY: a store belongs to no thread.
unsafe impl Send for Authorities {}
// SAFETY: only `new` changes the store, and the library locks what it caches during a lookup.
unsafe impl Sync for Authorities {}

impl fmt::Debug for Authorities {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Authorities")
    }
}

impl Authorities {
    pub fn new(certificates: &[Certificate]) -> Self {
        // SAFETY: the store is new.
        let store = unsafe { Owned::new(ffi::X509_STORE_new(), ffi::X509_STORE_free) };
        let store = store.expect(ALLOCATES);
        for certificate in certificates {
            // SAFETY: both are alive. The store takes a reference of its own, and skips a duplicate.
            unsafe { ffi::X509_STORE_add_cert(store.get(), certificate.0.get()) };
        }
        Self(store)
    }

    /// The valid path from `own` to any trusted certificate, root or not, by way of `others`.
    pub fn validate(
        &self,
        own: &Certificate,
        others: &[Certificate],
        purpose: Purpose,
    ) -> Result<Vec<Certificate>, Refusal> {
        let purpose = match purpose {
            Purpose::Client => ffi::X509_PURPOSE_SSL_CLIENT,
            Purpose::Server => ffi::X509_PURPOSE_SSL_SERVER,
        };
        // SAFETY: the context is alive and ready.
        self.with_context(own, others, |context| unsafe {
            ffi::X509_STORE_CTX_set_flags(context, ffi::X509_V_FLAG_PARTIAL_CHAIN as c_ulong);
            if ffi::X509_STORE_CTX_set_purpose(context, purpose) != 1
                || ffi::X509_verify_cert(context) != 1
            {
                return Err(Refusal::from_code(ffi::X509_STORE_CTX_get_error(context)));
            }
            Ok(path_in(context))
        })
    }

    /// The trusted certificates above `own`, nearest first, whether or not the path is valid.
    pub fn issuers_of(&self, own: &Certificate) -> Vec<Certificate> {
        // SAFETY: the context is alive and ready.
        let path = self.with_context(own, &[], |context| unsafe {
            ffi::X509_verify_cert(context);
            path_in(context)
        });
        path.into_iter().skip(1).collect()
    }

    fn with_context<T>(
        &self,
        own: &Certificate,
        others: &[Certificate],
        work: impl FnOnce(*mut ffi::X509_STORE_CTX) -> T,
    ) -> T {
        // SAFETY: the stack borrows `others` and is freed without them. The context borrows the
        // stack, `own` and the store, and is freed first.
        unsafe {
            let stack = Owned::new(ffi::OPENSSL_sk_new_null(), ffi::OPENSSL_sk_free);
            let stack = stack.expect(ALLOCATES);
            for other in others {
                assert!(ffi::OPENSSL_sk_push(stack.get(), other.0.get().cast()) > 0, "{ALLOCATES}");
            }
            let context = Owned::new(ffi::X509_STORE_CTX_new(), ffi::X509_STORE_CTX_free);
            let context = context.expect(ALLOCATES);
            let store = self.0.get();
            let status =
                ffi::X509_STORE_CTX_init(context.get(), store, own.0.get(), stack.get().cast());
            assert!(status == 1, "{ALLOCATES}");
            work(context.get())
        }
    }
}

/// # Safety
/// `context` is alive.
unsafe fn path_in(context: *mut ffi::X509_STORE_CTX) -> Vec<Certificate> {
    // SAFETY: the chain is null, which counts as empty, or holds live certificates. Each gets a
    // reference of its own.
    unsafe {
        let chain = ffi::X509_STORE_CTX_get0_chain(context).cast();
        let share = |index| {
            let certificate = ffi::OPENSSL_sk_value(chain, index).cast();
            ffi::X509_up_ref(certificate);
            Owned::new(certificate, ffi::X509_free).map(Certificate)
        };
        (0..ffi::OPENSSL_sk_num(chain)).filter_map(share).collect()
    }
}
