//! The application side of libpam, with a conversation that gives one answer to every prompt.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr;
use std::rc::Rc;

use libpveauth::{Error, Result, Secret};

const SUCCESS: c_int = 0;
const BUF_ERR: c_int = 5;
const CONV_ERR: c_int = 19;
/// OPEN_ERR, SYMBOL_ERR, SERVICE_ERR, SYSTEM_ERR, BUF_ERR, AUTHINFO_UNAVAIL, ABORT and MODULE_UNKNOWN.
const OUTAGES: [c_int; 8] = [1, 2, 3, 4, BUF_ERR, 9, 26, 28];
/// Without it, `nullok` lets any password into an account that has none.
const DISALLOW_NULL_AUTHTOK: c_int = 1;
const ITEM_FAIL_DELAY: c_int = 10;
const PROMPT_ECHO_OFF: c_int = 1;
const PROMPT_ECHO_ON: c_int = 2;
const ERROR_MSG: c_int = 3;

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    unused: c_int,
}

#[repr(C)]
struct Conversation {
    function: unsafe extern "C" fn(c_int, *const *const Message, *mut *mut Response, *const Answers) -> c_int,
    data: *const Answers,
}

type Call = unsafe extern "C" fn(*mut c_void, c_int) -> c_int;

#[link(name = "pam")]
#[allow(improper_ctypes, reason = "libpam hands the pointer to `Answers` back unread")]
unsafe extern "C" {
    fn pam_start(
        service: *const c_char,
        user: *const c_char,
        with: &Conversation,
        pam: &mut *mut c_void,
    ) -> c_int;
    fn pam_set_item(pam: *mut c_void, item: c_int, value: *const c_void) -> c_int;
    fn pam_authenticate(pam: *mut c_void, flags: c_int) -> c_int;
    fn pam_acct_mgmt(pam: *mut c_void, flags: c_int) -> c_int;
    fn pam_chauthtok(pam: *mut c_void, flags: c_int) -> c_int;
    fn pam_strerror(pam: *mut c_void, code: c_int) -> *const c_char;
    fn pam_end(pam: *mut c_void, status: c_int) -> c_int;
}

struct Answers {
    password: Secret,
    /// The last error that a module showed, such as why a new password is too weak.
    complaint: RefCell<Option<String>>,
}

pub struct Failure {
    pub text: String,
    /// The stack could not decide, as opposed to deciding against the user.
    pub is_an_outage: bool,
}

pub struct Transaction {
    pam: *mut c_void,
    status: c_int,
    /// Shared with libpam until `pam_end`.
    answers: Rc<Answers>,
}

impl Transaction {
    pub fn start(service: &str, user: &str, password: Secret) -> Result<Self> {
        let service = CString::new(service).map_err(Error::invalid)?;
        let user = CString::new(user).map_err(Error::invalid)?;
        let answers = Rc::new(Answers { password, complaint: RefCell::default() });
        let conversation = Conversation { function: converse, data: Rc::as_ptr(&answers) };
        // The helper is started without OpenSSL's default roots, but a PAM module may rely on them.
        // SAFETY: this job starts no thread, and no module is loaded yet.
        unsafe { std::env::remove_var("SSL_CERT_FILE") };
        let mut pam = ptr::null_mut();
        // SAFETY: libpam copies the strings and the structure; `answers` lives as long as the handle.
        let status = unsafe { pam_start(service.as_ptr(), user.as_ptr(), &conversation, &mut pam) };
        if status != SUCCESS {
            return Err(Error::unreachable(format_args!("PAM cannot be started (error {status})")));
        }
        // SAFETY: the handle is live, and this item takes a function of exactly that type.
        unsafe { pam_set_item(pam, ITEM_FAIL_DELAY, skip_delay as *const c_void) };
        Ok(Self { pam, status, answers })
    }

    pub fn authenticate(&mut self) -> Result<(), Failure> {
        self.call(pam_authenticate, DISALLOW_NULL_AUTHTOK)
    }

    pub fn check_account(&mut self) -> Result<(), Failure> {
        self.call(pam_acct_mgmt, DISALLOW_NULL_AUTHTOK)
    }

    pub fn change_password(&mut self) -> Result<(), Failure> {
        self.call(pam_chauthtok, 0)
    }

    fn call(&mut self, function: Call, flags: c_int) -> Result<(), Failure> {
        // SAFETY: the handle is live, and each of these functions takes only it and flags.
        self.status = unsafe { function(self.pam, flags) };
        let complaint = self.answers.complaint.take();
        if self.status == SUCCESS {
            return Ok(());
        }
        // SAFETY: pam_strerror returns a static string for any code.
        let code = unsafe { CStr::from_ptr(pam_strerror(self.pam, self.status)) }.to_string_lossy();
        let text = complaint.map_or_else(|| code.to_string(), |complaint| format!("{code}: {complaint:?}"));
        Err(Failure { text, is_an_outage: OUTAGES.contains(&self.status) })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // SAFETY: the handle is live and is not used again.
        unsafe { pam_end(self.pam, self.status) };
    }
}

/// The pause after a failure is the caller's to make: one here would mark the names that have an account.
extern "C" fn skip_delay(_status: c_int, _microseconds: c_uint, _data: *mut c_void) {}

unsafe extern "C" fn converse(
    count: c_int,
    messages: *const *const Message,
    out: *mut *mut Response,
    answers: *const Answers,
) -> c_int {
    let (Ok(count @ 1..), false) = (usize::try_from(count), messages.is_null() || out.is_null()) else {
        return CONV_ERR;
    };
    // SAFETY: Linux-PAM passes `count` pointers to messages whose texts end in NUL, and the pointer
    // given to `pam_start`. The module frees the responses, so they come from the C allocator.
    unsafe {
        let responses = libc::calloc(count, size_of::<Response>()).cast::<Response>();
        if responses.is_null() {
            return BUF_ERR;
        }
        let Answers { password, complaint } = &*answers;
        for index in 0..count {
            let message = &**messages.add(index);
            if matches!(message.style, PROMPT_ECHO_OFF | PROMPT_ECHO_ON) {
                // Should the copy fail, the module sees a null answer and refuses.
                let password = password.bytes();
                (*responses.add(index)).text = libc::strndup(password.as_ptr().cast(), password.len());
            } else if message.style == ERROR_MSG && !message.text.is_null() {
                complaint.replace(Some(CStr::from_ptr(message.text).to_string_lossy().into_owned()));
            }
        }
        *out = responses;
    }
    SUCCESS
}
