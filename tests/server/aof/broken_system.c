/* Loaded into a server with LD_PRELOAD. While a file named after a fault exists in the server's
 * folder, the system calls behind that fault fail, for root as for anyone. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(const char *fault, int error) {
    if (access(fault, F_OK) != 0) return 0;
    errno = error;
    return 1;
}

pid_t fork(void) {
    pid_t (*real)(void) = (pid_t (*)(void))dlsym(RTLD_NEXT, "fork");
    return fails("no-fork", ENOMEM) ? -1 : real();
}

int fsync(int fd) {
    return fails("no-sync", EIO) ? -1 : syscall(SYS_fsync, fd);
}

int fdatasync(int fd) {
    return fails("no-sync", EIO) ? -1 : syscall(SYS_fdatasync, fd);
}

int ftruncate64(int fd, off64_t len) {
    return fails("no-truncate", EIO) ? -1 : syscall(SYS_ftruncate, fd, len);
}

/* A full disk takes the first half of a write, and refuses the last few bytes. */
ssize_t write(int fd, const void *bytes, size_t len) {
    struct stat file;
    if (fd > 2 && fstat(fd, &file) == 0 && S_ISREG(file.st_mode) && fails("no-space", ENOSPC)) {
        if (len < 8) return -1;
        len /= 2;
    }
    return syscall(SYS_write, fd, bytes, len);
}

int open64(const char *path, int flags, ...) {
    mode_t mode = 0;
    if (flags & O_CREAT) {
        va_list rest;
        va_start(rest, flags);
        mode = va_arg(rest, mode_t);
        va_end(rest);
        if (fails("no-create", EACCES)) return -1;
    }
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}
