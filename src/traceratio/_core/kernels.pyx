"""The kernels that this CPU runs, and the one that the process uses."""

# Asked once: a virtual machine traps each query of the CPU.
cdef tr_kernel available[TR_MAX_KERNELS]
cdef int n_available = tr_list_kernels(available)
KERNELS = tuple([available[index].name.decode() for index in range(n_available)])

cdef const tr_kernel *current = &available[n_available - 1]


cdef const tr_kernel *current_kernel() noexcept nogil:
    return current


def use_kernel(str name):
    """Makes the kernel of this name the one that the process uses."""
    global current
    cdef const tr_kernel *named = &available[KERNELS.index(name)]
    # Every step calls this while other threads read the pointer, so only a change writes it.
    if current != named:
        current = named
