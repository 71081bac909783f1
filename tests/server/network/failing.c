/* Preloaded into a server, this makes a socket call fail while the working directory has a file
 * named after the fault. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int fails(const char *fault, int error) {
    if (access(fault, F_OK) != 0) return 0;
    errno = error;
    return 1;
}

int accept4(int listener, void *peer, void *len, int flags) {
    if (fails("accept-denied", EPERM) || fails("accept-aborted", ECONNABORTED)) return -1;
    return REAL(accept4)(listener, peer, len, flags);
}

int setsockopt(int socket, int level, int name, const void *value, unsigned len) {
    return fails("no-options", ENOPROTOOPT) ? -1 : REAL(setsockopt)(socket, level, name, value, len);
}
