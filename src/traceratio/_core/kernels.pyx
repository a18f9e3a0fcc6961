"""The kernels that this CPU runs, and the one that the process uses."""

# Asked once: a virtual machine traps each query of the CPU.
cdef const tr_kernel *available[4]
cdef int n_available = 0
while tr_available_kernel(n_available):
    available[n_available] = tr_available_kernel(n_available)
    n_available += 1
KERNELS = tuple([available[index].name.decode() for index in range(n_available)])

cdef const tr_kernel *current = available[n_available - 1]


cdef const tr_kernel *current_kernel() noexcept nogil:
    return current


def use_kernel(str name):
    global current
    current = available[KERNELS.index(name)]
