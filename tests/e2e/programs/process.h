/* Counts what a process holds, such as the entries of /proc/self/fd. */
#include <dirent.h>

static int entries_in(const char *path)
{
    DIR *directory = opendir(path);
    int count = 0;
    for (struct dirent *entry; (entry = readdir(directory));)
        count += entry->d_name[0] != '.';
    closedir(directory);
    return count;
}
