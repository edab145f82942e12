/* Drives the begin and finish calls as a web server would. A "-" argument stands for NULL.
 *
 *     browser_calls openid REALM REDIRECT_URL
 *     browser_calls login USER PASSWORD ORIGIN FLAGS
 *     browser_calls enrol CALLER PASSWORD USER ORIGIN
 *
 * Prints one line for begin, then one for each answer on standard input: "ok TEXT" or "CODE: CAUSE".
 * For an answer that starts with "small ", the buffer has 4 bytes.
 */
#include <assert.h>
#include <pveauth.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static char user_id[PVEAUTH_USER_ID_SIZE];
static size_t id_size;
static char line[1 << 17], *answer;

static void report(pveauth_result result, const char *text)
{
    if (result == PVEAUTH_OK)
        printf("ok %s\n", text);
    else
        printf("%s: %s\n", pveauth_strerror(result), pveauth_last_error());
    assert(result == PVEAUTH_OK || text == NULL || *text == '\0');
    fflush(stdout);
}

static bool next_answer(void)
{
    if (scanf(" %131071[^\n]", line) != 1)
        return false;
    answer = line + (strncmp(line, "small ", 6) == 0 ? 6 : 0);
    id_size = answer == line ? sizeof user_id : 4;
    return true;
}

static int log_to_stderr(void *context, pveauth_message kind, const char *text, char *reply, size_t size)
{
    assert(kind == PVEAUTH_LOG && reply == NULL && size == 0);
    return fprintf(context, "%s\n", text);
}

static void openid(const pveauth_db *db, char **words)
{
    pveauth_openid_login *login;
    pveauth_result result = pveauth_openid_login_begin(db, words[0], words[1], NULL, &login);
    report(result, pveauth_openid_login_url(login));
    assert(!login || strstr(pveauth_openid_login_url(login), pveauth_openid_login_state(login)));
    while (next_answer()) {
        result = pveauth_openid_login_finish(login, answer, log_to_stderr, stderr, user_id, id_size);
        report(result, user_id);
    }
    pveauth_openid_login_free(login);
}

static void log_in(const pveauth_db *db, char **words)
{
    pveauth_key_login *login;
    pveauth_login_options options = {.flags = atoi(words[3])};
    pveauth_result result = pveauth_key_login_begin(db, words[0], words[1], words[2], &options, &login);
    report(result, pveauth_key_login_request(login));
    while (next_answer())
        report(pveauth_key_login_finish(login, answer, NULL, NULL, user_id, id_size), user_id);
    pveauth_key_login_free(login);
}

static void enrol(const pveauth_db *db, char **words)
{
    pveauth_key_enrolment *enrolment;
    pveauth_result result =
        pveauth_key_enrolment_begin(db, words[0], words[1], words[2], "from C", words[3], &enrolment);
    report(result, pveauth_key_enrolment_request(enrolment));
    while (next_answer())
        report(pveauth_key_enrolment_finish(enrolment, answer), "");
    pveauth_key_enrolment_free(enrolment);
}

int main(int count, char **words)
{
    pveauth_db *db;
    for (int i = 2; i < count; i++)
        if (strcmp(words[i], "-") == 0)
            words[i] = NULL;
    if (pveauth_db_open(NULL, &db) != PVEAUTH_OK)
        return 2;
    if (strcmp(words[1], "openid") == 0)
        openid(db, words + 2);
    else if (strcmp(words[1], "login") == 0)
        log_in(db, words + 2);
    else
        enrol(db, words + 2);
    pveauth_db_free(db);
    return 0;
}
