#ifndef TR_PARALLEL_H
#define TR_PARALLEL_H

typedef void (*tr_task)(void *job, int part, int n_parts);

/* Runs every part of a job, each on a thread of its own, and returns when all are done.
 * No thread outlives the call, so nothing spins between calls and fork is safe. */
void tr_run_parts(tr_task task, void *job, int n_parts);

/* Returns the counter's value and adds one to it, as one step. Threads that take their tasks by it
 * finish together, even on cores of unequal speed. */
long tr_take_next(long *counter);

#endif
