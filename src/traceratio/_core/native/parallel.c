#include "parallel.h"

#ifdef _WIN32
#include <windows.h>
#else
#include <pthread.h>
#endif

typedef struct {
    tr_task task;
    void *job;
    int first, last, n_parts;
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
#else
typedef pthread_t thread;

static void *thread_main(void *range) {
    run_range(*(part_range *)range);
    return 0;
}

static int start(thread *t, part_range *range) {
    return pthread_create(t, 0, thread_main, range) == 0;
}

static void join(thread t) { pthread_join(t, 0); }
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
    if (n_parts > 0) run_range((part_range){task, job, 0, n_parts, n_parts});
}
