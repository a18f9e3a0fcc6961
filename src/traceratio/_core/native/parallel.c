#define _GNU_SOURCE /* for the affinity of threads */

#include "parallel.h"

#ifdef _WIN32
#include <windows.h>
#else
#include <pthread.h>
#include <sched.h>
#endif

#if defined(__linux__) && defined(__GLIBC__)
#define PLACES_THREADS
#endif

typedef struct {
    tr_task task;
    void *job;
    int first, last, n_parts;
#ifdef PLACES_THREADS
    cpu_set_t allowed; /* the caller's CPUs, or none if they are unknown */
#endif
} part_range;

static void run_range(part_range range);

#ifdef _WIN32
typedef HANDLE thread;

static DWORD WINAPI thread_main(void *range) {
    run_range(*(part_range *)range);
    return 0;
}

static int start(thread *t, part_range *range) {
    *t = CreateThread(NULL, 0, thread_main, range, 0, NULL);
    return *t != NULL;
}

static void join(thread t) {
    WaitForSingleObject(t, INFINITE);
    CloseHandle(t);
}

long tr_take_next(long *counter) { return InterlockedIncrement(counter) - 1; }
#else
typedef pthread_t thread;

static void *thread_main(void *range) {
    run_range(*(part_range *)range);
    return 0;
}

#ifdef PLACES_THREADS
/* Linux often queues a new thread behind its starter, where it waits for milliseconds while another
 * CPU is idle, or runs only one of BLAS's spinning threads. So the thread starts on another of the
 * allowed CPUs, and is then free to move. */
static int start_elsewhere(thread *t, part_range *range) {
    const cpu_set_t allowed = range->allowed;
    cpu_set_t others = allowed;
    pthread_attr_t attributes;
    const int own = sched_getcpu();
    if (own >= 0) CPU_CLR(own, &others);
    if (CPU_COUNT(&others) == 0 || pthread_attr_init(&attributes) != 0) return 0;
    const int started = pthread_attr_setaffinity_np(&attributes, sizeof others, &others) == 0 &&
                        pthread_create(t, &attributes, thread_main, range) == 0;
    pthread_attr_destroy(&attributes);
    /* Should it have ended already, glibc gives the set to this thread, which is to have it too. */
    if (started) pthread_setaffinity_np(*t, sizeof allowed, &allowed);
    return started;
}
#else
static int start_elsewhere(thread *t, part_range *range) { return 0; }
#endif

static int start(thread *t, part_range *range) {
    return start_elsewhere(t, range) || pthread_create(t, 0, thread_main, range) == 0;
}

static void join(thread t) { pthread_join(t, 0); }

long tr_take_next(long *counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }
#endif

/* Halving starts n threads in log n steps. Where one cannot start, its parts run here. */
static void run_range(part_range range) {
    if (range.last - range.first == 1) {
        range.task(range.job, range.first, range.n_parts);
        return;
    }
    part_range upper = range;
    upper.first = range.last = (range.first + range.last) / 2;
    thread helper;
    int started = start(&helper, &upper);
    run_range(range);
    if (started)
        join(helper);
    else
        run_range(upper);
}

void tr_run_parts(tr_task task, void *job, int n_parts) {
    part_range all = {task, job, 0, n_parts, n_parts};
#ifdef PLACES_THREADS
    if (n_parts > 1) sched_getaffinity(0, sizeof all.allowed, &all.allowed);
#endif
    if (n_parts > 0) run_range(all);
}
