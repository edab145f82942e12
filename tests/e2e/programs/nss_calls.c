/* Calls glibc's account functions in ways that getent cannot. A failed check aborts. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <grp.h>
#include <nss.h>
#include <pthread.h>
#include <pwd.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "process.h"

static const char *name;

static int members(const struct group *group)
{
    int count = 0;
    while (group->gr_mem[count])
        count++;
    return count;
}

static void *module_function(const char *symbol)
{
    void *function = dlsym(dlopen("libnss_pve.so.2", RTLD_NOW), symbol);
    assert(function);
    return function;
}

/* Tries every size of buffer at every alignment; prints the number of members. */
static void group_buffers(void)
{
    nss_getgrnam_r *look_up = module_function("_nss_pve_getgrnam_r");
    for (size_t shift = 0; shift < 8; shift++) {
        enum nss_status status = NSS_STATUS_TRYAGAIN;
        for (size_t size = 0; status != NSS_STATUS_SUCCESS; size++) {
            char *block = malloc(shift + size + 1), *buffer = block + shift;
            struct group group;
            int error = 0;
            buffer[size] = '!';
            status = look_up(name, &group, buffer, size, &error);
            assert(buffer[size] == '!');
            if (status == NSS_STATUS_SUCCESS) {
                assert((uintptr_t)group.gr_mem % sizeof(char *) == 0 && strcmp(group.gr_name, name) == 0);
                printf("%d\n", members(&group));
            } else {
                assert(status == NSS_STATUS_TRYAGAIN && error == ERANGE);
            }
            free(block);
        }
    }
}

/* Starts each group with 1 KiB; prints its name, members and retries. */
static void enumerate_groups(void)
{
    static char buffer[1 << 20];
    struct group group, *found;
    setgrent();
    for (int retries = 0, error; (error = getgrent_r(&group, buffer, 1024 << retries, &found)) != ENOENT;) {
        assert(error == 0 || error == ERANGE);
        if (error == 0)
            printf("%s %d %d\n", group.gr_name, members(&group), retries);
        retries = error ? retries + 1 : 0;
    }
    endgrent();
}

/* Runs `command` after the first of our accounts, and closes every descriptor. */
static void enumerate_users(const char *command)
{
    for (struct passwd *user; (user = getpwent());) {
        if (!strchr(user->pw_name, '@'))
            continue;
        puts(user->pw_name);
        if (command)
            assert(system(command) == 0 && close_range(3, ~0U, 0) == 0);
        command = NULL;
    }
    endpwent();
}

static void print_uid(void)
{
    struct passwd *user = getpwnam(name);
    assert(user && entries_in("/proc/self/task") == 1);
    printf("%u\n", user->pw_uid);
    fflush(stdout);
}

static void across_fork_and_exit(void)
{
    int descriptors = entries_in("/proc/self/fd"), status;
    print_uid();
    assert(entries_in("/proc/self/fd") == descriptors);
    if (fork() == 0) {
        print_uid();
        _exit(0);
    }
    assert(wait(&status) > 0 && status == 0);
    atexit(print_uid);
}

static void *look_up_often(void *rounds)
{
    char buffer[1024];
    struct passwd user, *found;
    for (intptr_t round = 0; round < (intptr_t)rounds; round++)
        assert(getpwnam_r(name, &user, buffer, sizeof buffer, &found) == 0 && found);
    return NULL;
}

static void fork_among_threads(void)
{
    pthread_t threads[4];
    look_up_often((void *)1);
    for (int i = 0; i < 4; i++)
        assert(pthread_create(&threads[i], NULL, look_up_often, (void *)500) == 0);
    for (int i = 0, status; i < 20; i++) {
        if (fork() == 0) {
            look_up_often((void *)1);
            _exit(0);
        }
        assert(wait(&status) > 0 && status == 0);
    }
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
}

/* Starts with room for the primary group alone; prints every gid. */
static void initial_groups(gid_t primary, long limit)
{
    nss_initgroups_dyn *look_up = module_function("_nss_pve_initgroups_dyn");
    long used = 1, size = 1;
    gid_t *groups = malloc(sizeof *groups);
    int error;
    groups[0] = primary;
    look_up(name, primary, &used, &size, &groups, limit, &error);
    assert(used <= size);
    for (long i = 0; i < used; i++)
        printf("%u\n", groups[i]);
    free(groups);
}

/* Prints the module's own status for `name`, for a null name and for one that is not UTF-8. */
static void statuses(void)
{
    nss_getpwnam_r *look_up = module_function("_nss_pve_getpwnam_r");
    const char *names[] = {name, NULL, "\xff@pve"};
    char buffer[1024];
    struct passwd user;
    for (int i = 0, error; i < 3; i++)
        printf("%d\n", look_up(names[i], &user, buffer, sizeof buffer, &error));
}

int main(int argc, char **argv)
{
    assert(argc >= 2);
    const char *mode = argv[1];
    name = argv[2];
    if (!strcmp(mode, "group-buffers"))
        group_buffers();
    else if (!strcmp(mode, "enumerate-groups"))
        enumerate_groups();
    else if (!strcmp(mode, "enumerate-users"))
        enumerate_users(argv[2]);
    else if (!strcmp(mode, "fork-and-exit"))
        across_fork_and_exit();
    else if (!strcmp(mode, "fork-among-threads"))
        fork_among_threads();
    else if (!strcmp(mode, "initgroups") && argc == 5)
        initial_groups(atol(argv[3]), atol(argv[4]));
    else if (!strcmp(mode, "statuses"))
        statuses();
    else
        abort();
    return 0;
}
