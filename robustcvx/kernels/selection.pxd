# Order statistics in linear time, by partitioning (Hoare, 1961, "Algorithm 65: Find",
# Communications of the ACM 4, 321-322). The partitions do not branch on the data, since such
# branches are mispredicted half of the time. The values must hold no NaN.


cdef inline double middle_of_three(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef inline double pivot_of(const double* values, Py_ssize_t count) noexcept nogil:
    """The median of three values spread over the range; of a long range, Tukey's ninther."""
    cdef Py_ssize_t step = count // 9
    if count < 64:
        return middle_of_three(values[count // 4], values[count // 2], values[3 * count // 4])
    return middle_of_three(
        middle_of_three(values[0], values[3 * step], values[6 * step]),
        middle_of_three(values[step], values[4 * step], values[7 * step]),
        middle_of_three(values[2 * step], values[5 * step], values[8 * step]),
    )


cdef inline double select(double* values, Py_ssize_t count, Py_ssize_t rank) noexcept nogil:
    """The value of this rank, from 0. It moves to that place, with none larger before it."""
    cdef Py_ssize_t first = 0, stop = count, i, below
    cdef double pivot, value
    while stop - first > 1:
        pivot = pivot_of(values + first, stop - first)
        below = first
        for i in range(first, stop):
            value = values[i]
            values[i] = values[below]
            values[below] = value
            below += value < pivot
        if rank < below:
            stop = below
        elif below > first:
            first = below
        else:
            # The pivot is the least value: set it and its ties aside.
            for i in range(first, stop):
                value = values[i]
                values[i] = values[below]
                values[below] = value
                below += not value > pivot
            if rank < below:
                break
            first = below
    return values[rank]


cdef inline double median(double* values, Py_ssize_t count) noexcept nogil:
    """The median of at least one value. The values are reordered."""
    cdef double upper = select(values, count, count // 2), lower = values[0]
    cdef Py_ssize_t i
    if count % 2:
        return upper
    for i in range(1, count // 2):
        lower = max(lower, values[i])
    return 0.5 * lower + 0.5 * upper


cdef inline Py_ssize_t weighted_select(
    double* keys, Py_ssize_t* items, const double* weights, Py_ssize_t count, double target
) noexcept nogil:
    """Where the running sum of `weights[item]`, in order of the keys, first reaches `target`.

    Keys and items are reordered together, so that those before the returned place are the ones
    summed. The place is `count` if the whole sum falls short.
    """
    cdef Py_ssize_t first = 0, stop = count, i, below, item
    cdef double pivot, key, passed
    while stop > first:
        pivot = pivot_of(keys + first, stop - first)
        below = first
        for i in range(first, stop):
            key, item = keys[i], items[i]
            keys[i], items[i] = keys[below], items[below]
            keys[below], items[below] = key, item
            below += key < pivot
        if below > first:
            passed = 0
            for i in range(first, below):
                passed += weights[items[i]]
            if passed >= target:
                stop = below
            else:
                target -= passed
                first = below
            continue
        # The pivot is the least key: pass it and its ties one by one.
        for i in range(first, stop):
            key, item = keys[i], items[i]
            if not key > pivot:
                keys[i], items[i] = keys[below], items[below]
                keys[below], items[below] = key, item
                target -= weights[item]
                if target <= 0:
                    return below
                below += 1
        first = below
    # Short of `count`, the sum reached the target when it was added up in another order.
    return count if stop == count else stop - 1
