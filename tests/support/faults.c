/* Preloaded into a server, this makes a system call fail while the working directory has a file
 * named after the fault. It works the same for root and for anyone else. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int fails(const char *fault, int error) {
    if (access(fault, F_OK) != 0) return 0;
    errno = error;
    return 1;
}

/* The standard streams hold the log, which stays writable. */
static int is(int descriptor, mode_t kind) {
    struct stat status;
    return descriptor > STDERR_FILENO && fstat(descriptor, &status) == 0 && (status.st_mode & S_IFMT) == kind;
}

pid_t fork(void) {
    return fails("no-memory", ENOMEM) ? -1 : REAL(fork)();
}

/* A full disk takes half of each write, until only a few bytes are asked for. */
ssize_t write(int descriptor, const void *bytes, size_t len) {
    if (!is(descriptor, S_IFREG) || !fails("full-disk", ENOSPC)) return REAL(write)(descriptor, bytes, len);
    return len < 8 ? -1 : REAL(write)(descriptor, bytes, len / 2);
}

int fsync(int descriptor) {
    if (is(descriptor, S_IFDIR) && fails("no-folder-sync", EINVAL)) return -1;
    return fails(is(descriptor, S_IFDIR) ? "bad-folder-sync" : "bad-sync", EIO) ? -1 : REAL(fsync)(descriptor);
}

int fdatasync(int descriptor) {
    return fails("bad-sync", EIO) ? -1 : REAL(fdatasync)(descriptor);
}

int ftruncate64(int descriptor, off64_t len) {
    return fails("bad-truncate", EIO) ? -1 : REAL(ftruncate64)(descriptor, len);
}

int open64(const char *path, int flags, ...) {
    if (!(flags & O_CREAT)) return REAL(open64)(path, flags);
    va_list rest;
    va_start(rest, flags);
    mode_t mode = va_arg(rest, mode_t);
    va_end(rest);
    return fails("read-only", EACCES) ? -1 : REAL(open64)(path, flags, mode);
}
