/* Preloaded into libfido2's tools, so that a "device" is a socket served by servers/usb_key.py.
 * A software key could otherwise only be plugged in through /dev/uhid, which containers lack. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

struct fido_dev_io {
    void *(*open)(const char *);
    void (*close)(void *);
    int (*read)(void *, unsigned char *, size_t, int);
    int (*write)(void *, const unsigned char *, size_t);
};

static void *key_open(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int key = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    strncpy(address.sun_path, path, sizeof address.sun_path - 1);
    return connect(key, (struct sockaddr *)&address, sizeof address) == 0 ? (void *)(intptr_t)key : NULL;
}

static void key_close(void *key)
{
    close((intptr_t)key);
}

static int key_read(void *key, unsigned char *report, size_t size, int timeout)
{
    (void)timeout;
    return read((intptr_t)key, report, size);
}

static int key_write(void *key, const unsigned char *report, size_t size)
{
    return write((intptr_t)key, report, size);
}

int fido_dev_open(void *device, const char *path)
{
    static const struct fido_dev_io io = {key_open, key_close, key_read, key_write};
    int (*set_io)(void *, const struct fido_dev_io *) = dlsym(RTLD_NEXT, "fido_dev_set_io_functions");
    int (*open_device)(void *, const char *) = dlsym(RTLD_NEXT, "fido_dev_open");
    set_io(device, &io);
    return open_device(device, path);
}
