/* Gives each call a null and a non-UTF-8 string in every place, and input at and past each limit.
 * It needs an active joe@pve with Sys.Console on /nodes, in the group ops. A failed check aborts.
 */
#include <assert.h>
#include <pveauth.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PERM "[\"perm\",\"/nodes\",[\"Sys.Console\"]]"

static pveauth_db *db;
static char buffer[4096];
static bool allowed;

static int type(void *text, pveauth_message kind, const char *prompt, char *answer, size_t size)
{
    (void)prompt;
    if (kind == PVEAUTH_PROMPT_HIDDEN)
        snprintf(answer, size, "%s", (const char *)text);
    return 0;
}

static int leave_unterminated(void *unused, pveauth_message kind, const char *prompt, char *answer, size_t size)
{
    (void)unused, (void)prompt;
    if (kind == PVEAUTH_PROMPT_HIDDEN)
        memset(answer, 'x', size);
    return 0;
}

#define FAILS(expected, call) assert((call) == (expected) && *pveauth_last_error())
#define SAYS_NO(expected, call) (allowed = true, FAILS(expected, call), assert(!allowed))

static void strings(const char *bad, pveauth_result error)
{
    pveauth_user user;
    pveauth_group group;
    pveauth_list list;
    SAYS_NO(error, pveauth_db_has_privilege(db, bad, "/nodes", "Sys.Console", &allowed));
    SAYS_NO(error, pveauth_db_has_privilege(db, "joe@pve", bad, "Sys.Console", &allowed));
    SAYS_NO(error, pveauth_db_has_privilege(db, "root@pam", "/nodes", bad, &allowed));
    SAYS_NO(error, pveauth_db_check_tree(db, bad, PERM, "{}", &allowed));
    SAYS_NO(error, pveauth_db_check_tree(db, "root@pam", bad, "{}", &allowed));
    FAILS(error, pveauth_db_verify_token(db, bad, buffer, sizeof buffer));
    FAILS(error, pveauth_db_verify_ticket(db, bad, buffer, sizeof buffer));
    FAILS(error, pveauth_db_login(db, bad, NULL, type, "", buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_user(db, bad, &user, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_group(db, bad, &group, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_privileges(db, bad, "/", false, &list, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_privileges(db, "joe@pve", bad, false, &list, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_roles(db, bad, "/", &list, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_roles(db, "joe@pve", bad, &list, buffer, sizeof buffer));
    assert(!user.id && !group.name && !list.names);
    if (bad) {
        pveauth_login_options require = {.require = bad}, path = {.path = bad};
        SAYS_NO(error, pveauth_db_check_tree(db, "joe@pve", PERM, bad, &allowed));
        FAILS(error, pveauth_db_login(db, "joe@pve", &require, type, "", NULL, 0));
        FAILS(error, pveauth_db_login(db, "joe@pve", &path, type, "", NULL, 0));
    }
}

static void null_handles_and_outputs(void)
{
    const pveauth_result error = PVEAUTH_ERR_NULL;
    pveauth_user user;
    pveauth_list list;
    FAILS(error, pveauth_db_open(NULL, NULL));
    SAYS_NO(error, pveauth_db_has_privilege(NULL, "root@pam", "/", "Sys.Console", &allowed));
    SAYS_NO(error, pveauth_db_check_tree(NULL, "root@pam", PERM, NULL, &allowed));
    FAILS(error, pveauth_db_has_privilege(db, "root@pam", "/", "Sys.Console", NULL));
    FAILS(error, pveauth_db_check_tree(db, "root@pam", PERM, NULL, NULL));
    FAILS(error, pveauth_db_verify_token(NULL, "PVEAPIToken=joe@pve!ci=x", NULL, 0));
    FAILS(error, pveauth_db_verify_token(db, "PVEAPIToken=joe@pve!ci=x", NULL, 10));
    FAILS(error, pveauth_db_login(NULL, "joe@pve", NULL, type, "", NULL, 0));
    FAILS(error, pveauth_db_login(db, "joe@pve", NULL, NULL, NULL, NULL, 0));
    FAILS(error, pveauth_db_get_user(db, "joe@pve", NULL, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_user(db, "joe@pve", &user, NULL, sizeof buffer));
    FAILS(error, pveauth_db_get_user_by_uid(NULL, 70001, &user, buffer, sizeof buffer));
    FAILS(error, pveauth_db_get_group(db, "ops", NULL, buffer, sizeof buffer));
    FAILS(error, pveauth_db_list_users(NULL, &list, buffer, sizeof buffer));
    FAILS(error, pveauth_db_list_groups(db, NULL, buffer, sizeof buffer));
    pveauth_db_free(NULL);
    assert(*pveauth_strerror((pveauth_result)-1));
}

/* On the heap and at an odd address, so that Valgrind sees any byte too many. */
static void every_buffer_size(void)
{
    pveauth_result result = PVEAUTH_ERR_RANGE;
    for (size_t size = 0; result == PVEAUTH_ERR_RANGE; size++) {
        char *block = malloc(size + 1);
        pveauth_user user;
        result = pveauth_db_get_user(db, "joe@pve", &user, block + 1, size);
        assert(result == PVEAUTH_ERR_RANGE || (result == PVEAUTH_OK && !strcmp(user.groups.names[0], "ops")));
        free(block);
    }
}

/* `middle` between `count` copies of `before` and of `after`. The next call frees it. */
static const char *wrapped(size_t count, const char *before, const char *middle, const char *after)
{
    static char *text;
    free(text);
    char *end = text = malloc(count * (strlen(before) + strlen(after)) + strlen(middle) + 1);
    for (size_t i = 0; i < 2 * count + 1; i++)
        end = stpcpy(end, i < count ? before : i == count ? middle : after);
    return text;
}

#define TREE(tree) pveauth_db_check_tree(db, "joe@pve", tree, NULL, &allowed)
#define PATH(path) pveauth_db_has_privilege(db, "joe@pve", path, "Sys.Console", &allowed)
#define NAMES(limit) assert(strstr(pveauth_last_error(), limit))

static void limits(void)
{
    const pveauth_result error = PVEAUTH_ERR_LIMIT;
    assert(PATH(wrapped(2045, "", "/nodes", "/a")) == PVEAUTH_OK && allowed);
    SAYS_NO(error, PATH(wrapped(2045, "", "/nodes/", "/a")));
    NAMES("4096");
    assert(TREE(wrapped(65536 - strlen(PERM), "", PERM, " ")) == PVEAUTH_OK && allowed);
    SAYS_NO(error, TREE(wrapped(65537 - strlen(PERM), "", PERM, " ")));
    NAMES("64 KiB");
    assert(TREE(wrapped(31, "[\"and\",", PERM, "]")) == PVEAUTH_OK && allowed);
    for (size_t depth = 32; depth <= 4096; depth *= 2) {
        SAYS_NO(error, TREE(wrapped(depth, "[\"and\",", PERM, "]")));
        NAMES("32");
    }
    SAYS_NO(error, pveauth_db_check_tree(db, "joe@pve", PERM, wrapped(1 << 20, "", "{}", " "), &allowed));
    assert(pveauth_db_check_tree(db, "joe@pve", PERM, wrapped(9000, "{\"a\":", "1", "}"), &allowed) && !allowed);
    assert(pveauth_db_verify_token(db, wrapped(1 << 20, "", "PVEAPIToken=joe@pve!ci=", "x"), NULL, 0));
    assert(pveauth_db_login(db, "joe@pve", NULL, type, (void *)wrapped(512, "x", "", ""), NULL, 0));
    NAMES("511");
    assert(pveauth_db_login(db, "joe@pve", NULL, leave_unterminated, NULL, NULL, 0));
}

int main(void)
{
    assert(pveauth_db_open(NULL, &db) == PVEAUTH_OK);
    strings(NULL, PVEAUTH_ERR_NULL);
    strings("/jo\xeb@pve", PVEAUTH_ERR_NOT_UTF8);
    null_handles_and_outputs();
    every_buffer_size();
    limits();
    pveauth_db_free(db);
    return 0;
}
