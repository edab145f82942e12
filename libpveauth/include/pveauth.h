/* pveauth.h: Proxmox VE's users, logins and permissions for C programs. See libpveauth(3).
 * SPDX-License-Identifier: MIT OR Apache-2.0
 * Generated from libpveauth/capi; do not edit.
 *
 *     cc program.c $(pkg-config --cflags --libs pveauth)
 *
 * Rules for every call:
 * - It returns PVEAUTH_OK or an error, whose cause pveauth_last_error() gives. It never prints, exits or
 *   reads the environment.
 * - Strings are UTF-8 and end in NUL. No pointer is kept after the call, and no two outputs or an input
 *   and an output may overlap.
 * - NULL is PVEAUTH_ERR_NULL, unless the call says what it means.
 * - On an error, `*allowed` is false, a handle is NULL, a string is empty and a struct is zeroed.
 * - Look-ups work like getpwnam_r: the struct points into your `buffer` of `size` bytes, and
 *   PVEAUTH_ERR_RANGE asks for a larger one.
 *
 * Each call ends by saying whether it blocks, what it writes, and which account it needs:
 * - A client is root or a member of the group pveauth-clients. A reader is a client, or an account that can
 *   read user.cfg. An account that can read all files of its own directory needs nothing else.
 * - Without root, calls go through the node service, and are PVEAUTH_ERR_UNAVAILABLE while that is down.
 * - To refresh the handle, at most one call in 0.4 s looks for changes; the others answer from memory.
 *   Reading files takes milliseconds, and up to 5 s if the cluster file system has just hung.
 */

#ifndef PVEAUTH_H
#define PVEAUTH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The version of this header. pveauth_version() gives that of the library that is loaded. */
#define PVEAUTH_VERSION "0.3.0"
#define PVEAUTH_VERSION_MAJOR 0
#define PVEAUTH_VERSION_MINOR 3
#define PVEAUTH_VERSION_PATCH 0
/* For comparisons: 1.2.3 is 10203. */
#define PVEAUTH_VERSION_NUMBER (PVEAUTH_VERSION_MAJOR * 10000 + PVEAUTH_VERSION_MINOR * 100 + PVEAUTH_VERSION_PATCH)

/* A result that is ignored can let anybody in, so the compiler warns of it. -DPVEAUTH_MUST_USE= turns that off. */
#ifndef PVEAUTH_MUST_USE
#ifdef __GNUC__
#define PVEAUTH_MUST_USE __attribute__((__warn_unused_result__))
#else
#define PVEAUTH_MUST_USE
#endif
#endif

/**
 * A buffer of this size holds any user id.
 */
#define PVEAUTH_USER_ID_SIZE 257

/**
 * The second factor follows the password in one answer, with no separator.
 */
#define PVEAUTH_LOGIN_APPEND_CODE 1

/**
 * A token id logs in, with its secret as the password.
 */
#define PVEAUTH_LOGIN_ALLOW_TOKENS 2

/**
 * Ask only for the second factor, if one is due. You must have checked a first one yourself. Only
 * root may give this flag.
 */
#define PVEAUTH_LOGIN_SECOND_FACTOR_ONLY 4

/**
 * What a call came to. The numbers never change; later releases may add to them.
 */
typedef enum pveauth_result {
  PVEAUTH_OK = 0,
  /**
   * A pointer that must not be NULL is.
   */
  PVEAUTH_ERR_NULL = 1,
  /**
   * A string is not UTF-8.
   */
  PVEAUTH_ERR_NOT_UTF8 = 2,
  /**
   * An id, path, check tree or other argument is malformed.
   */
  PVEAUTH_ERR_INVALID = 3,
  /**
   * No such user, group, realm or privilege.
   */
  PVEAUTH_ERR_NOT_FOUND = 4,
  /**
   * It exists already.
   */
  PVEAUTH_ERR_EXISTS = 5,
  /**
   * The buffer is too small; call again with a larger one.
   */
  PVEAUTH_ERR_RANGE = 6,
  /**
   * An argument or a file is larger than its limit.
   */
  PVEAUTH_ERR_LIMIT = 7,
  /**
   * A file cannot be read, written or locked.
   */
  PVEAUTH_ERR_IO = 8,
  /**
   * A file's content cannot be understood.
   */
  PVEAUTH_ERR_DAMAGED = 9,
  /**
   * Others than root and the running user can write to a file or directory.
   */
  PVEAUTH_ERR_UNTRUSTED = 10,
  /**
   * A server, a file, the node service or the cluster file system is out of reach.
   */
  PVEAUTH_ERR_UNAVAILABLE = 11,
  /**
   * Wrong credentials. Until the password is proven, a user who is unknown, disabled or expired gets this
   * too. A malformed id or an unknown realm is PVEAUTH_ERR_NOT_FOUND at once, and faults have their own codes.
   */
  PVEAUTH_ERR_AUTH = 12,
  /**
   * The subject lacks a privilege, or a token or a ticket is not valid.
   */
  PVEAUTH_ERR_DENIED = 13,
  /**
   * The user is disabled.
   */
  PVEAUTH_ERR_DISABLED = 14,
  /**
   * The user has expired.
   */
  PVEAUTH_ERR_EXPIRED = 15,
  /**
   * The conversation callback gave no answer.
   */
  PVEAUTH_ERR_CONVERSATION = 16,
  /**
   * A fault in pveauth itself.
   */
  PVEAUTH_ERR_INTERNAL = 17,
  /**
   * The account that your program runs under may not make this call. pveauth_last_error() says what to do.
   */
  PVEAUTH_ERR_UNPRIVILEGED = 18,
} pveauth_result;

/**
 * What the conversation callback is called for.
 */
typedef enum pveauth_message {
  /**
   * Show the text, and read an answer without showing it.
   */
  PVEAUTH_PROMPT_HIDDEN = 1,
  /**
   * Show the text, and read an answer.
   */
  PVEAUTH_PROMPT_VISIBLE = 2,
  /**
   * Show the text.
   */
  PVEAUTH_INFO = 3,
  /**
   * Put the text in your log; it is not for the person.
   */
  PVEAUTH_LOG = 4,
} pveauth_message;

/**
 * A cluster's users and permissions. It notices changed files by itself within a second, keeps no file
 * open and starts no thread, so it can be shared between threads and used on both sides of a fork.
 */
typedef struct pveauth_db pveauth_db;

/**
 * An enrolment that waits for a new WebAuthn credential. It is good for one attempt within 120 s.
 */
typedef struct pveauth_key_enrolment pveauth_key_enrolment;

/**
 * A login that waits for the answer of a WebAuthn or U2F key. It is good for one attempt within 120 s.
 */
typedef struct pveauth_key_login pveauth_key_login;

/**
 * A login that waits for a browser to come back from an OpenID provider. It is good for one attempt within
 * ten minutes. Keep it with the browser's session, so that nobody else's answer can finish it.
 */
typedef struct pveauth_openid_login pveauth_openid_login;

/**
 * How a login differs from that of sshd. NULL stands for all members zero.
 */
typedef struct pveauth_login_options {
  /**
   * PVEAUTH_LOGIN_* flags.
   */
  uint32_t flags;
  /**
   * The privileges that the user needs, as "PRIV[,PRIV]" or "none". NULL: the setting login-privilege.
   */
  const char *require;
  /**
   * Where they are needed. NULL: the setting login-path.
   */
  const char *path;
} pveauth_login_options;

/**
 * Asks or tells the person who logs in. For a prompt, write the answer to `answer` as a string of less than
 * `size` bytes and return 0; any other value ends the login. pveauth wipes the answer. For other messages
 * `answer` is NULL and the result is ignored.
 */
typedef int (*pveauth_conversation)(void *context,
                                    enum pveauth_message kind,
                                    const char *text,
                                    char *answer,
                                    size_t size);

/**
 * Sorted names. `names[count]` is NULL.
 */
typedef struct pveauth_list {
  const char *const *names;
  size_t count;
} pveauth_list;

/**
 * A user. Text that is not set is empty, never NULL.
 */
typedef struct pveauth_user {
  /**
   * `name@realm`.
   */
  const char *id;
  const char *first_name;
  const char *last_name;
  const char *email;
  const char *comment;
  struct pveauth_list groups;
  /**
   * Unix time; 0 for never.
   */
  int64_t expire;
  bool enabled;
  /**
   * Enabled, and not expired.
   */
  bool active;
} pveauth_user;

/**
 * A Proxmox group, without the prefix that its Linux group has.
 */
typedef struct pveauth_group {
  const char *name;
  const char *comment;
  struct pveauth_list members;
} pveauth_group;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Opens the configuration in `config_dir` (NULL: /etc/pve). On an error `*db` is NULL. An account that may
 * only log itself in gets a handle too.
 *
 * Blocks: to read files. Writes: nothing. Needs: any account.
 */
PVEAUTH_MUST_USE enum pveauth_result pveauth_db_open(const char *config_dir, struct pveauth_db **db);

/**
 * As pveauth_db_open, with another directory for this node's accounts and used codes
 * (NULL: /var/lib/pveauth).
 *
 * Blocks: to read files. Writes: nothing. Needs: any account; root to log in with another state directory.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_open_with_state(const char *config_dir,
                                               const char *state_dir,
                                               struct pveauth_db **db);

/**
 * Frees a handle that no other thread is using. NULL is accepted.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
void pveauth_db_free(struct pveauth_db *db);

/**
 * Whether `subject`, a user id or a token id, holds `privilege` on `path`. The answer is no for a subject
 * that is unknown, disabled or expired. A privilege that the release lacks is PVEAUTH_ERR_NOT_FOUND.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_has_privilege(const struct pveauth_db *db,
                                             const char *subject,
                                             const char *path,
                                             const char *privilege,
                                             bool *allowed);

/**
 * Whether `caller` is active and passes a check tree, such as `["perm", "/vms/{vmid}", ["VM.Audit"]]`.
 * `params_json` is an object, such as `{"vmid": 100}`, or NULL for none. An unknown test or privilege, an
 * empty "and" and an empty list of privileges are errors.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_check_tree(const struct pveauth_db *db,
                                          const char *caller,
                                          const char *tree_json,
                                          const char *params_json,
                                          bool *allowed);

/**
 * Checks the value of an Authorization header, `PVEAPIToken=USER@REALM!TOKEN=SECRET`. Returns PVEAUTH_OK
 * only for an active token with that secret, and then copies its id to `token_id`, which may be NULL
 * if `size` is 0. A token that is not valid is PVEAUTH_ERR_DENIED.
 *
 * Blocks: to read files. Writes: nothing. Needs: a client.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_verify_token(const struct pveauth_db *db,
                                            const char *header_value,
                                            char *token_id,
                                            size_t size);

/**
 * Checks a ticket of Proxmox's web interface, as it is or URL-encoded as in the cookie PVEAuthCookie. Returns
 * PVEAUTH_OK only for the whole login of an active user, and then copies their id to `user_id`, which may be
 * NULL if `size` is 0. A ticket that is forged, too old, or for a person who still owes the second factor is
 * PVEAUTH_ERR_DENIED. Text that is no login ticket at all is PVEAUTH_ERR_INVALID.
 *
 * Blocks: to read files. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_verify_ticket(const struct pveauth_db *db,
                                             const char *ticket,
                                             char *user_id,
                                             size_t size);

/**
 * Logs `user` in as pam_pve does: the realm's password, any second factor that is due, and the login rule.
 * The files are read afresh. On success the stored spelling of the id is copied to `user_id`, which may be
 * NULL if `size` is 0. If it does not fit, PVEAUTH_ERR_RANGE comes before any second factor is spent. Through
 * the node service a wrong answer takes 2 s. Root gets no delay, and must limit the rate of attempts itself.
 *
 * Blocks: for the person, servers and locks. Writes: used codes, failure counts, new OpenID users, the log.
 * Needs: a client; any account for its own user.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_login(const struct pveauth_db *db,
                                     const char *user,
                                     const struct pveauth_login_options *options,
                                     pveauth_conversation conversation,
                                     void *context,
                                     char *user_id,
                                     size_t size);

/**
 * Looks a user up by `name@realm`.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_get_user(const struct pveauth_db *db,
                                        const char *user_id,
                                        struct pveauth_user *user,
                                        char *buffer,
                                        size_t size);

/**
 * Looks a user up by the uid of their account on this node, as SO_PEERCRED gives it. Local accounts are
 * PVEAUTH_ERR_NOT_FOUND, and so is the uid of a deleted user whose name was made again. Only a client, or
 * an account that can read pveauth-ids.cfg, is sure of the latter before this node has refreshed its accounts.
 *
 * Blocks: to refresh the handle; once for each uid after that, to read the id file. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_get_user_by_uid(const struct pveauth_db *db,
                                               uint32_t uid,
                                               struct pveauth_user *user,
                                               char *buffer,
                                               size_t size);

/**
 * Looks a group up by its name in Proxmox.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_get_group(const struct pveauth_db *db,
                                         const char *name,
                                         struct pveauth_group *group,
                                         char *buffer,
                                         size_t size);

/**
 * The ids of all users.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_list_users(const struct pveauth_db *db,
                                          struct pveauth_list *users,
                                          char *buffer,
                                          size_t size);

/**
 * The names of all groups.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_list_groups(const struct pveauth_db *db,
                                           struct pveauth_list *groups,
                                           char *buffer,
                                           size_t size);

/**
 * The privileges of a user or token on a path; with `propagating_only`, those that also hold below it.
 * Like `pveum user permissions`, this ignores whether the subject is active: decide with
 * pveauth_db_has_privilege.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_get_privileges(const struct pveauth_db *db,
                                              const char *subject,
                                              const char *path,
                                              bool propagating_only,
                                              struct pveauth_list *privileges,
                                              char *buffer,
                                              size_t size);

/**
 * The roles of a user or token on a path, those through pools included; only NoAccess if that is among
 * them. A token with privilege separation gets its own roles, which its user's privileges limit.
 *
 * Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_db_get_roles(const struct pveauth_db *db,
                                         const char *subject,
                                         const char *path,
                                         struct pveauth_list *roles,
                                         char *buffer,
                                         size_t size);

/**
 * Starts the authorization code flow, with PKCE, state and nonce, at the provider of `realm`. The provider
 * must know `redirect_url` as an address of the realm's client. `options` may be NULL.
 *
 * Blocks: for the provider. Writes: nothing. Needs: a client.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_openid_login_begin(const struct pveauth_db *db,
                                               const char *realm,
                                               const char *redirect_url,
                                               const struct pveauth_login_options *options,
                                               struct pveauth_openid_login **login);

/**
 * Where to send the browser. The string lives as long as `login`; NULL gives NULL.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_openid_login_url(const struct pveauth_openid_login *login);

/**
 * The `state` parameter that the browser will bring back. The string lives as long as `login`; NULL
 * gives NULL.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_openid_login_state(const struct pveauth_openid_login *login);

/**
 * Ends the login with `callback_url`, the address that the browser came back to or only its query. Checks
 * the ID token, applies `autocreate` and the groups claim, then checks the account and the login rule.
 * `log`, which may be NULL, gets only PVEAUTH_LOG messages. `user_id` is as for pveauth_db_login. After
 * PVEAUTH_ERR_RANGE, call again within 10 s with the same address and a larger buffer.
 *
 * Blocks: for the provider and locks. Writes: new users, their groups, the log. Needs: a client.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_openid_login_finish(const struct pveauth_openid_login *login,
                                                const char *callback_url,
                                                pveauth_conversation log,
                                                void *context,
                                                char *user_id,
                                                size_t size);

/**
 * Frees a login, finished or not. NULL is accepted.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
void pveauth_openid_login_free(struct pveauth_openid_login *login);

/**
 * A static sentence for a result; never NULL, whatever the number.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_strerror(enum pveauth_result result);

/**
 * The cause of this thread's last failed call, such as the file and line at fault or the real reason
 * for a refusal; empty if there was none. It holds no secret, but is for your log, not for the person who
 * was refused. It stays valid until the thread's next failed call.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_last_error(void);

/**
 * Checks the password of `user` and makes a challenge for their keys; PVEAUTH_ERR_NOT_FOUND if they have
 * none. Under PVEAUTH_LOGIN_SECOND_FACTOR_ONLY, `password` must be NULL. `origin` is that of your page, such
 * as "https://pve.example.com:8006"; it counts only if datacenter.cfg names none. It and `options` may be
 * NULL. A failure is delayed as for pveauth_db_login.
 *
 * Blocks: for the realm's server. Writes: the log. Needs: a client; any account for its own user.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_key_login_begin(const struct pveauth_db *db,
                                            const char *user,
                                            const char *password,
                                            const char *origin,
                                            const struct pveauth_login_options *options,
                                            struct pveauth_key_login **login);

/**
 * A JSON object for the browser, with bytes in base64url. Its member "publicKey" is for
 * navigator.credentials.get(), and covers U2F keys too; "u2f", if the user has such a key, is for the
 * older u2f.sign(). The string lives as long as `login`; NULL gives NULL.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_key_login_request(const struct pveauth_key_login *login);

/**
 * Ends the login with `answer_json`, the browser's PublicKeyCredential or U2F SignResponse, then checks the
 * account and the login rule. A wrong answer counts towards the user's lockout. `log`, which may be NULL,
 * gets only PVEAUTH_LOG messages. `user_id` is as for pveauth_db_login; PVEAUTH_ERR_RANGE uses up
 * no attempt.
 *
 * Blocks: for locks. Writes: signature counters, failure counts, the log. Needs: the account that began.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_key_login_finish(const struct pveauth_key_login *login,
                                             const char *answer_json,
                                             pveauth_conversation log,
                                             void *context,
                                             char *user_id,
                                             size_t size);

/**
 * Frees a login, finished or not. NULL is accepted.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
void pveauth_key_login_free(struct pveauth_key_login *login);

/**
 * Starts to add a WebAuthn key to `user`, with the permissions of `caller`, whom you must have logged in
 * with all their factors. `password` is the caller's own; for "root@pam" it may be NULL. `description` may
 * be NULL, and `origin` is as for pveauth_key_login_begin. A client must give root's password too. If the
 * caller has a second factor, the client must have logged them in, or checked their ticket, in the last 12 hours.
 *
 * Blocks: for the realm's server. Writes: the log. Needs: a client.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_key_enrolment_begin(const struct pveauth_db *db,
                                                const char *caller,
                                                const char *password,
                                                const char *user,
                                                const char *description,
                                                const char *origin,
                                                struct pveauth_key_enrolment **enrolment);

/**
 * A JSON object for the browser, with bytes in base64url. Its member "publicKey" is for
 * navigator.credentials.create(). The string lives as long as `enrolment`; NULL gives NULL.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_key_enrolment_request(const struct pveauth_key_enrolment *enrolment);

/**
 * Checks `answer_json`, the browser's PublicKeyCredential, and stores the key in a form that every Proxmox
 * release reads. A credential that fails a check is PVEAUTH_ERR_INVALID. If a password was needed to begin, and
 * it or its user's second factors have changed since, the result is PVEAUTH_ERR_DENIED.
 *
 * Blocks: for locks. Writes: the key, the log. Needs: the account that began.
 */
PVEAUTH_MUST_USE
enum pveauth_result pveauth_key_enrolment_finish(const struct pveauth_key_enrolment *enrolment,
                                                 const char *answer_json);

/**
 * Frees an enrolment, finished or not. NULL is accepted.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
void pveauth_key_enrolment_free(struct pveauth_key_enrolment *enrolment);

/**
 * The version of the library that is loaded, as a static string in the form of PVEAUTH_VERSION.
 *
 * Blocks: no. Writes: nothing. Needs: nothing.
 */
const char *pveauth_version(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* PVEAUTH_H */
