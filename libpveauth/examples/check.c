/* Asks whether a user or token holds privileges on a path.
 *
 *     cc -o check check.c $(pkg-config --cflags --libs pveauth)
 *     ./check /etc/pve joe@pve /vms/100 VM.Console VM.Allocate
 *
 * The exit status is 0 if it holds them all, 1 if not, and 2 on an error.
 */
#include <pveauth.h>
#include <stdio.h>

int main(int argc, char **argv)
{
    if (argc < 5) {
        fprintf(stderr, "usage: %s CONFIG_DIR SUBJECT PATH PRIVILEGE...\n", argv[0]);
        return 2;
    }
    const char *subject = argv[2], *path = argv[3];
    pveauth_db *db = NULL;
    pveauth_result result = pveauth_db_open(argv[1], &db);
    int status = 0;

    for (int i = 4; i < argc && result == PVEAUTH_OK; i++) {
        bool allowed = false;
        result = pveauth_db_has_privilege(db, subject, path, argv[i], &allowed);
        if (result == PVEAUTH_OK)
            printf("%s on %s for %s: %s\n", argv[i], path, subject, allowed ? "yes" : "no");
        if (!allowed)
            status = 1;
    }
    if (result != PVEAUTH_OK) {
        fprintf(stderr, "%s: %s\n", pveauth_strerror(result), pveauth_last_error());
        status = 2;
    }
    pveauth_db_free(db);
    return status;
}
