# Arrays that are freed together. Each has its own allocation, so a sanitizer sees its ends.

from libc.stdlib cimport free, malloc


cdef enum:
    MOST_ARRAYS = 64


cdef struct Pool:
    void* arrays[MOST_ARRAYS]
    int count
    bint has_failed


cdef inline void open_pool(Pool* pool) noexcept nogil:
    pool.count, pool.has_failed = 0, False


cdef inline void* allocate(Pool* pool, size_t size) noexcept nogil:
    """Check `has_failed` before the first use."""
    cdef void* array = malloc(max(size, <size_t> 1)) if pool.count < MOST_ARRAYS else NULL
    if array == NULL:
        pool.has_failed = True
    else:
        pool.arrays[pool.count] = array
        pool.count += 1
    return array


cdef inline double* doubles(Pool* pool, Py_ssize_t count) noexcept nogil:
    return <double*> allocate(pool, count * sizeof(double))


cdef inline Py_ssize_t* indices(Pool* pool, Py_ssize_t count) noexcept nogil:
    return <Py_ssize_t*> allocate(pool, count * sizeof(Py_ssize_t))


cdef inline void close_pool(Pool* pool) noexcept nogil:
    while pool.count:
        pool.count -= 1
        free(pool.arrays[pool.count])
