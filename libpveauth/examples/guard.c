/* A guard for nginx's auth_request. It admits whoever is logged in to Proxmox's web interface, or shows an API
 * token, and holds a privilege on a path. Run it under an account of its own, in the group pveauth-clients.
 *
 *     cc -pthread -o guard guard.c $(pkg-config --cflags --libs pveauth)
 *     ./guard /run/pveauth-guard/socket
 *
 * nginx asks with GET /PRIVILEGE/PATH, such as /VM.Audit/vms/100, and passes the visitor's headers on.
 *
 *     204  admitted; the header X-Proxmox-User names the user or token
 *     401  no valid cookie or token
 *     403  the privilege is lacking
 *     500  the question could not be answered, and standard error says why
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <pveauth.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { THREADS = 8, HEAD_BYTES = 64 << 10, ID_BYTES = 1024 };

/* All threads share one handle. */
static pveauth_db *db;
static int listener;

struct request {
    char *rule;
    char *token;
    char *ticket;
};

/* Reads up to the empty line that ends the headers. */
static bool read_head(int peer, char *head, size_t size)
{
    for (size_t used = 0; used < size - 1;) {
        ssize_t count = read(peer, head + used, size - 1 - used);
        if (count <= 0)
            return false;
        used += count;
        head[used] = '\0';
        char *end = strstr(head, "\r\n\r\n");
        if (end != NULL) {
            *end = '\0';
            return true;
        }
    }
    return false;
}

/* What follows `start`, and any blanks; NULL if `text` starts otherwise. */
static char *after(char *text, const char *start, int (*compare)(const char *, const char *, size_t))
{
    size_t length = strlen(start);
    return compare(text, start, length) == 0 ? text + length + strspn(text + length, " \t") : NULL;
}

static char *ticket_among(char *cookies)
{
    for (char *cookie; (cookie = strsep(&cookies, ";")) != NULL;) {
        char *ticket = after(cookie + strspn(cookie, " "), "PVEAuthCookie=", strncmp);
        if (ticket != NULL)
            return ticket;
    }
    return NULL;
}

static struct request parse(char *head)
{
    struct request request = {0};
    char *first_line = strsep(&head, "\r\n"), *value;
    strsep(&first_line, " ");
    request.rule = strsep(&first_line, " ");
    for (char *line; (line = strsep(&head, "\r\n")) != NULL;) {
        if ((value = after(line, "Authorization:", strncasecmp)) && after(value, "PVEAPIToken=", strncmp))
            request.token = value;
        else if ((value = after(line, "Cookie:", strncasecmp)) && request.ticket == NULL)
            request.ticket = ticket_among(value);
    }
    return request;
}

static int fault(pveauth_result result)
{
    fprintf(stderr, "%s: %s\n", pveauth_strerror(result), pveauth_last_error());
    return 500;
}

/* Returns the HTTP status. */
static int decide(struct request request, char *subject, size_t size)
{
    char privilege[64];
    int length = 0;
    if (request.rule == NULL || sscanf(request.rule, "/%63[^/]%n", privilege, &length) != 1 ||
        request.rule[length] != '/') {
        fputs("nginx must ask for /PRIVILEGE/PATH\n", stderr);
        return 500;
    }
    if (request.token == NULL && request.ticket == NULL)
        return 401;

    pveauth_result result = request.token ? pveauth_db_verify_token(db, request.token, subject, size)
                                          : pveauth_db_verify_ticket(db, request.ticket, subject, size);
    switch (result) {
    case PVEAUTH_OK:
        break;
    case PVEAUTH_ERR_DENIED:
    case PVEAUTH_ERR_INVALID:
    case PVEAUTH_ERR_NOT_UTF8:
    case PVEAUTH_ERR_LIMIT:
        return 401;
    default:
        return fault(result);
    }

    bool allowed = false;
    result = pveauth_db_has_privilege(db, subject, request.rule + length, privilege, &allowed);
    return result != PVEAUTH_OK ? fault(result) : allowed ? 204 : 403;
}

static void respond(int peer, int status, const char *subject)
{
    char reply[3 * ID_BYTES + 64];
    int used = sprintf(reply, "HTTP/1.0 %d -\r\n", status);
    if (status == 204) {
        /* A user id can hold almost any character. */
        used += sprintf(reply + used, "X-Proxmox-User: ");
        for (const unsigned char *byte = (const unsigned char *)subject; *byte; byte++)
            used += sprintf(reply + used, *byte > ' ' && *byte <= '~' && *byte != '%' ? "%c" : "%%%02X", *byte);
        used += sprintf(reply + used, "\r\n");
    }
    used += sprintf(reply + used, "\r\n");
    send(peer, reply, used, MSG_NOSIGNAL);
}

static void *serve(void *unused)
{
    const struct timeval patience = {.tv_sec = 2};
    char head[HEAD_BYTES], subject[ID_BYTES];
    for (;;) {
        int peer = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
        if (peer < 0) {
            perror("accept");
            sleep(1);
            continue;
        }
        setsockopt(peer, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        bool is_whole = read_head(peer, head, sizeof head);
        respond(peer, is_whole ? decide(parse(head), subject, sizeof subject) : 400, subject);
        explicit_bzero(head, sizeof head);
        close(peer);
    }
    return unused;
}

int main(int argc, char **argv)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (argc != 2 || strlen(argv[1]) >= sizeof address.sun_path) {
        fprintf(stderr, "usage: %s SOCKET\n", argv[0]);
        return 2;
    }
    pveauth_result result = pveauth_db_open(NULL, &db);
    if (result != PVEAUTH_OK) {
        fault(result);
        return 1;
    }

    /* Not a port: any user could take that while the guard is down, and collect the cookies. */
    struct stat old;
    if (lstat(argv[1], &old) == 0 && S_ISSOCK(old.st_mode))
        unlink(argv[1]);
    strcpy(address.sun_path, argv[1]);
    umask(0007);
    listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) != 0 || listen(listener, SOMAXCONN) != 0) {
        perror(argv[1]);
        return 1;
    }
    pthread_t thread;
    for (int count = 1; count < THREADS && pthread_create(&thread, NULL, serve, NULL) == 0; count++)
        ;
    serve(NULL);
}
