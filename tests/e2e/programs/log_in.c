/* log_in USER: one login through the C interface, at a terminal. Prints the stored user id. */

#include <pveauth.h>
#include <stdio.h>
#include <unistd.h>

static int converse(void *context, pveauth_message kind, const char *text, char *answer, size_t size)
{
    (void)context;
    (void)kind;
    if (answer == NULL)
        return puts(text);
    const char *typed = getpass(text);
    return typed == NULL || (size_t)snprintf(answer, size, "%s", typed) >= size;
}

int main(int argc, char **argv)
{
    char user_id[256];
    pveauth_db *db = NULL;
    if (argc != 2)
        return 2;
    pveauth_result result = pveauth_db_open(NULL, &db);
    if (result == PVEAUTH_OK)
        result = pveauth_db_login(db, argv[1], NULL, converse, NULL, user_id, sizeof user_id);
    puts(result == PVEAUTH_OK ? user_id : pveauth_strerror(result));
    pveauth_db_free(db);
    return result != PVEAUTH_OK;
}
