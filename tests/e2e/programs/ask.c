/* Usage: ask [CONFIG_DIR]
 * Makes one call of the C interface for each tab-separated line of input, all on one handle, and answers
 * each with one line: the result's number, then the outputs or the cause. "-" stands for NULL.
 */
#include <pveauth.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static pveauth_db *db;
/* What a login is told of its buffer. */
static size_t id_size = PVEAUTH_USER_ID_SIZE;

static void print_list(pveauth_list list)
{
    if (list.names[list.count] != NULL)
        abort();
    for (size_t i = 0; i < list.count; i++)
        printf("%s%s", i ? "," : "\t", list.names[i]);
}

/* Gives the answers that follow the flags and the rule, one for each prompt. */
static int converse(void *context, pveauth_message kind, const char *text, char *answer, size_t size)
{
    (void)text;
    char ***next = context;
    if (kind != PVEAUTH_PROMPT_HIDDEN)
        return 0;
    return **next == NULL || (size_t)snprintf(answer, size, "%s", *(*next)++) >= size;
}

/* Every size is tried until one is enough, in a block of just that size at an odd address. */
static pveauth_result look_up(char **word)
{
    for (size_t size = 0;; size++) {
        char *block = malloc(size + 1), *buffer = block + 1;
        pveauth_user user = {0};
        pveauth_group group = {0};
        pveauth_list list = {0};
        pveauth_result result;
        if (strcmp(word[0], "user") == 0)
            result = pveauth_db_get_user(db, word[1], &user, buffer, size);
        else if (strcmp(word[0], "uid") == 0)
            result = pveauth_db_get_user_by_uid(db, atoi(word[1]), &user, buffer, size);
        else if (strcmp(word[0], "group") == 0)
            result = pveauth_db_get_group(db, word[1], &group, buffer, size);
        else if (strcmp(word[0], "users") == 0)
            result = pveauth_db_list_users(db, &list, buffer, size);
        else if (strcmp(word[0], "groups") == 0)
            result = pveauth_db_list_groups(db, &list, buffer, size);
        else if (strcmp(word[0], "roles") == 0)
            result = pveauth_db_get_roles(db, word[1], word[2], &list, buffer, size);
        else
            result = pveauth_db_get_privileges(db, word[1], word[2], word[3] != NULL, &list, buffer, size);

        if (result == PVEAUTH_OK)
            printf("0");
        if (user.id) {
            printf("\t%s\t%s\t%s\t%s\t%s\t%lld\t%d\t%d", user.id, user.first_name, user.last_name, user.email,
                   user.comment, (long long)user.expire, user.enabled, user.active);
            list = user.groups;
        }
        if (group.name) {
            printf("\t%s\t%s", group.name, group.comment);
            list = group.members;
        }
        if (list.names)
            print_list(list);
        free(block);
        if (result != PVEAUTH_ERR_RANGE)
            return result;
    }
}

static void call(char **word)
{
    bool allowed = true;
    char text[PVEAUTH_USER_ID_SIZE] = "";
    pveauth_result result;
    if (strcmp(word[0], "has") == 0) {
        result = pveauth_db_has_privilege(db, word[1], word[2], word[3], &allowed);
        strcpy(text, allowed ? "yes" : "no");
    } else if (strcmp(word[0], "tree") == 0) {
        result = pveauth_db_check_tree(db, word[1], word[2], word[3], &allowed);
        strcpy(text, allowed ? "yes" : "no");
    } else if (strcmp(word[0], "token") == 0) {
        strcpy(text, "stale");
        result = pveauth_db_verify_token(db, word[1], text, word[2] ? (size_t)atoi(word[2]) : sizeof text);
    } else if (strcmp(word[0], "ticket") == 0) {
        strcpy(text, "stale");
        result = pveauth_db_verify_ticket(db, word[1], text, id_size);
    } else if (strcmp(word[0], "size") == 0) {
        id_size = atoi(word[1]);
        result = PVEAUTH_OK;
    } else if (strcmp(word[0], "login") == 0) {
        pveauth_login_options options = {atoi(word[2]), word[3], word[4]};
        char **answers = word + 5;
        result = pveauth_db_login(db, word[1], &options, converse, &answers, text, id_size);
    } else if ((result = look_up(word)) == PVEAUTH_OK) {
        return;
    }
    printf("%d\t%s", result, text);
    if (result != PVEAUTH_OK)
        printf("\t%s", pveauth_last_error());
}

int main(int argc, char **argv)
{
    pveauth_result opened = pveauth_db_open(argc > 1 ? argv[1] : NULL, &db);
    if (opened != PVEAUTH_OK) {
        printf("%s: %s\n", pveauth_strerror(opened), pveauth_last_error());
        return 1;
    }
    char *line = NULL;
    for (size_t room = 0; getline(&line, &room, stdin) > 0; puts(""), fflush(stdout)) {
        char *word[16] = {0}, *rest = line;
        line[strcspn(line, "\n")] = 0;
        for (int i = 0; i < 15 && rest; i++) {
            word[i] = strsep(&rest, "\t");
            if (strcmp(word[i], "-") == 0)
                word[i] = NULL;
        }
        call(word);
    }
    free(line);
    pveauth_db_free(db);
    return strcmp(pveauth_strerror((pveauth_result)-1), "unknown result") != 0;
}
