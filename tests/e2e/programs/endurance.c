/* Usage: endurance ROUNDS PASSWORD TOKEN_HEADER
 *
 * Logs in and checks permissions over and over, in threads that come and go, across fork and dlclose.
 * After each batch it prints the heap bytes and descriptors in use. A failed check aborts.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <pveauth.h>
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "process.h"

#define CALL(function, ...) ((__typeof__(&function))dlsym(library, #function))(__VA_ARGS__)

enum { BATCHES = 4, THREADS = 4, FORKS = 5 };

static int rounds;
static const char *password, *token_header;
static void *library;
static pveauth_db *shared;
static pthread_barrier_t finished, unloaded;

static int answer_pam(int count, const struct pam_message **messages, struct pam_response **replies, void *text)
{
    *replies = calloc(count, sizeof **replies);
    for (int i = 0; i < count; i++)
        if (messages[i]->msg_style == PAM_PROMPT_ECHO_OFF)
            (*replies)[i].resp = strdup(text);
    return PAM_SUCCESS;
}

static int answer_library(void *text, pveauth_message kind, const char *prompt, char *answer, size_t size)
{
    (void)prompt;
    if (kind == PVEAUTH_PROMPT_HIDDEN)
        snprintf(answer, size, "%s", (const char *)text);
    return 0;
}

/* libpam loads and unloads the module each time. */
static int pam_login(const char *user, const char *typed)
{
    struct pam_conv conversation = {answer_pam, (void *)typed};
    pam_handle_t *handle;
    assert(pam_start("endurance", user, &conversation, &handle) == PAM_SUCCESS);
    int status = pam_authenticate(handle, 0);
    if (status == PAM_SUCCESS)
        status = pam_acct_mgmt(handle, 0) | pam_open_session(handle, 0) | pam_close_session(handle, 0);
    pam_end(handle, status);
    return status;
}

static pveauth_result library_login(const char *user, const char *typed)
{
    return CALL(pveauth_db_login, shared, user, NULL, answer_library, (void *)typed, NULL, 0);
}

static void checks(const pveauth_db *db)
{
    const char *tree = "[\"perm\", \"/nodes/{node}\", [\"Sys.Console\"]]";
    char buffer[1024];
    pveauth_user user;
    bool allowed;
    assert(CALL(pveauth_db_has_privilege, db, "ann@pve", "/nodes/a", "Sys.Console", &allowed) == 0 && allowed);
    assert(CALL(pveauth_db_has_privilege, db, "ann@pve", "/vms/100", "VM.Audit", &allowed) == 0 && !allowed);
    assert(CALL(pveauth_db_has_privilege, db, "ann@pve", "/", "Sys.Fly", &allowed) == PVEAUTH_ERR_NOT_FOUND);
    assert(CALL(pveauth_db_check_tree, db, "ann@pve", tree, "{\"node\": \"a\"}", &allowed) == 0 && allowed);
    assert(CALL(pveauth_db_verify_token, db, token_header, buffer, sizeof buffer) == 0);
    assert(CALL(pveauth_db_get_user_by_uid, db, 70001, &user, buffer, sizeof buffer) == 0 && user.active);
}

/* Four logins: one right and one wrong, each way. joe@pve is refused only at the second factor. */
static void one_round(int number)
{
    const char *refused[][2] = {{"ann@pve", "wrong"}, {"joe@pve", password}, {"nobody@pve", password}};
    const char **attempt = refused[number % 3];
    assert(pam_login("ann@pve", password) == PAM_SUCCESS && library_login("ann@pve", password) == PVEAUTH_OK);
    assert(pam_login(attempt[0], attempt[1]) != PAM_SUCCESS);
    assert(library_login(attempt[0], attempt[1]) == PVEAUTH_ERR_AUTH);
    checks(shared);

    pveauth_db *own;
    assert(CALL(pveauth_db_open, NULL, &own) == PVEAUTH_OK);
    checks(own);
    CALL(pveauth_db_free, own);
}

/* Ends only after the library is closed, when its thread-local destructors must still be there. */
static void *work(void *unused)
{
    for (int number = 0; number < rounds; number++)
        one_round(number);
    pthread_barrier_wait(&finished);
    pthread_barrier_wait(&unloaded);
    return unused;
}

/* The child stays away from libpam and dlopen, whose own locks another thread may have held. */
static void fork_while_busy(void)
{
    int status;
    assert(utimensat(AT_FDCWD, "/etc/pve/user.cfg", NULL, 0) == 0);
    pid_t child = fork();
    if (child == 0) {
        alarm(100);
        checks(shared);
        assert(library_login("ann@pve", password) == PVEAUTH_OK);
        execl("/bin/true", "true", NULL);
    }
    assert(waitpid(child, &status, 0) == child && status == 0);
}

static void batch(void)
{
    pthread_t threads[THREADS];
    assert((library = dlopen("libpveauth.so.1", RTLD_NOW)));
    assert(CALL(pveauth_db_open, NULL, &shared) == PVEAUTH_OK);
    for (int i = 0; i < THREADS; i++)
        assert(pthread_create(&threads[i], NULL, work, NULL) == 0);
    for (int i = 0; i < FORKS; i++)
        fork_while_busy();
    pthread_barrier_wait(&finished);
    CALL(pveauth_db_free, shared);
    assert(dlclose(library) == 0);
    pthread_barrier_wait(&unloaded);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
}

int main(int argc, char **argv)
{
    assert(argc == 4);
    rounds = atoi(argv[1]) / BATCHES / THREADS;
    password = argv[2];
    token_header = argv[3];
    /* Each arena has overhead that would look like growth. */
    mallopt(M_ARENA_MAX, 1);
    pthread_barrier_init(&finished, NULL, THREADS + 1);
    pthread_barrier_init(&unloaded, NULL, THREADS + 1);
    for (int i = 0; i < BATCHES; i++) {
        batch();
        struct mallinfo2 heap = mallinfo2();
        printf("%zu %d\n", heap.uordblks + heap.hblkhd, entries_in("/proc/self/fd"));
        fflush(stdout);
    }
    return 0;
}
