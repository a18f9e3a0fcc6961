#define _DARWIN_C_SOURCE /* for sysctl.h under -std=c11 */

#include "kernel.h"

#if defined(__APPLE__)
#include <stdint.h>
#include <sys/sysctl.h>
#elif !defined(_WIN32)
#include <unistd.h>
#endif

static ptrdiff_t reported_bytes(int level) {
#if defined(__APPLE__)
    int64_t bytes = 0;
    size_t size = sizeof bytes;
    sysctlbyname(level == 1 ? "hw.l1dcachesize" : "hw.l2cachesize", &bytes, &size, NULL, 0);
    return bytes;
#elif defined(_SC_LEVEL1_DCACHE_SIZE)
    return sysconf(level == 1 ? _SC_LEVEL1_DCACHE_SIZE : _SC_LEVEL2_CACHE_SIZE);
#else
    return 0;
#endif
}

ptrdiff_t tr_cache_bytes(int level) {
    const ptrdiff_t bytes = reported_bytes(level), usual = level == 1 ? 1 << 15 : 1 << 20;
    /* A cache far larger than usual is shared between cores. */
    return bytes <= 0 ? usual : bytes < 4 * usual ? bytes : 4 * usual;
}
