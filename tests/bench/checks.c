/* Usage: checks USERS THREADS
 * Times pveauth_db_has_privilege for random users and guests, and counts allocations meanwhile.
 * Prints nanoseconds a check on each thread, allocations, and the share of yes answers.
 */
#include <pthread.h>
#include <pveauth.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { QUESTIONS = 1 << 16, CHECKS = 5000000, MOST_THREADS = 64 };

static struct { char user[16], path[16]; } questions[QUESTIONS];
static pveauth_db *db;
static atomic_long allocations, allowed_count;
static _Thread_local bool counting;

void *__libc_malloc(size_t);
void *malloc(size_t size)
{
    if (counting)
        allocations++;
    return __libc_malloc(size);
}

static void *ask(void *offset)
{
    long yes = 0;
    for (size_t i = 0; i <= CHECKS; i++) {
        bool allowed;
        size_t at = (i + (size_t)offset) % QUESTIONS;
        if (pveauth_db_has_privilege(db, questions[at].user, questions[at].path, "VM.Console", &allowed))
            abort();
        yes += allowed;
        counting = true; /* a thread's first call sets up its own slot */
    }
    counting = false;
    allowed_count += yes;
    return NULL;
}

int main(int argc, char **argv)
{
    if (argc != 3 || pveauth_db_open(NULL, &db) != PVEAUTH_OK)
        return 1;
    unsigned users = atoi(argv[1]);
    size_t threads = atoi(argv[2]) % MOST_THREADS;
    for (int i = 0; i < QUESTIONS; i++) {
        snprintf(questions[i].user, sizeof questions[i].user, "u%05u@pve", rand() % users);
        snprintf(questions[i].path, sizeof questions[i].path, "/vms/%u", 100 + rand() % (users / 2));
    }
    pthread_t thread[MOST_THREADS];
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (size_t i = 0; i < threads; i++)
        pthread_create(&thread[i], NULL, ask, (void *)(i * 7919));
    for (size_t i = 0; i < threads; i++)
        pthread_join(thread[i], NULL);
    clock_gettime(CLOCK_MONOTONIC, &end);
    double elapsed = (end.tv_sec - start.tv_sec) * 1e9 + (end.tv_nsec - start.tv_nsec);
    printf("%.1f %ld %.4f\n", elapsed / CHECKS, (long)allocations, (double)allowed_count / CHECKS / threads);
    pveauth_db_free(db);
    return 0;
}
