/* Preloaded to stage what a test cannot otherwise choose: the challenge, and the time.
 * The files $STAGE/challenge, $STAGE/seconds-later and $STAGE/now count from when they exist. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static size_t staged(const char *name, void *buffer, size_t size)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("STAGE"), name);
    FILE *file = fopen(path, "r");
    if (!file)
        return 0;
    size = fread(buffer, 1, size, file);
    fclose(file);
    return size;
}

ssize_t getrandom(void *buffer, size_t size, unsigned flags)
{
    if (size == 32 && staged("challenge", buffer, size) == size)
        return size;
    return syscall(SYS_getrandom, buffer, size, flags);
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
    char seconds[16] = "";
    int result = syscall(SYS_clock_gettime, clock, now);
    staged("seconds-later", seconds, sizeof seconds - 1);
    now->tv_sec += atoi(seconds);
    char fixed[16] = "";
    if ((clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) && staged("now", fixed, sizeof fixed - 1))
        now->tv_sec = atoll(fixed);
    return result;
}
