/* Preloaded into a server, this makes a system call fail while the working directory has a file
 * named after the fault. It works the same for root and for anyone else. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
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

ssize_t write(int descriptor, const void *bytes, size_t len) {
    return is(descriptor, S_IFREG) && fails("full-disk", ENOSPC) ? -1 : REAL(write)(descriptor, bytes, len);
}

int fsync(int descriptor) {
    return fails(is(descriptor, S_IFDIR) ? "bad-folder-sync" : "bad-sync", EIO) ? -1 : REAL(fsync)(descriptor);
}
