"""A context manager that Ctrl-C cannot keep from restoring what it changed."""


cdef class Override:
    """Calls `write(value)` on entry, and on exit writes back what `read()` returned before.

    An interrupted `write` is repeated with the old value, so it must be safe to repeat from any
    point. This is compiled because Python raises a pending KeyboardInterrupt on entering a Python
    function, so an `__exit__` written in Python may never reach its first line.
    """

    cdef object read, write, value, previous

    def __init__(self, read, write, value):
        self.read, self.write, self.value = read, write, value

    def __enter__(self):
        self.previous = self.read()
        self.set(self.value)

    def __exit__(self, kind, error, traceback):
        self.set(self.previous)

    cdef set(self, value):
        try:
            self.write(value)
        except BaseException:
            self.write(self.previous)
            raise
