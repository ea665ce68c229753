# A function that returns `vectorised` (which is void) is compiled for several instruction sets, and
# the loader picks the best that the CPU has. Elsewhere than GCC on x86-64 Linux it is compiled once.
cdef extern from *:
    """
    #if defined(MPIBLOCH_CHECKED)
    #define MPIBLOCH_CLONES
    #elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
    #define MPIBLOCH_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
    #define MPIBLOCH_WIDE (__builtin_cpu_supports("x86-64-v4") != 0)
    #elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
    #define MPIBLOCH_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
    #else
    #define MPIBLOCH_CLONES
    #endif
    #ifndef MPIBLOCH_WIDE
    #define MPIBLOCH_WIDE 0
    #endif
    typedef float mpibloch_floats __attribute__((vector_size(32), aligned(4), may_alias));
    typedef float mpibloch_wide_floats __attribute__((vector_size(64), aligned(4), may_alias));
    typedef double mpibloch_doubles __attribute__((vector_size(32), aligned(8), may_alias));
    static inline int mpibloch_bits(float x) { int i; __builtin_memcpy(&i, &x, 4); return i; }
    """
    ctypedef void vectorised "MPIBLOCH_CLONES void"
    # One that returns `inlined` (also void) becomes part of its caller, and so has the same instruction set.
    ctypedef void inlined "inline __attribute__((always_inline)) void"
    # Pointers that alias nothing else in the function, so that its loops vectorise.
    ctypedef const double* source "const double* __restrict__"
    ctypedef double* target "double* __restrict__"
    # Eight floats and four doubles, with the arithmetic of one (GCC's and Clang's vector extension).
    ctypedef float floats "mpibloch_floats"
    ctypedef double doubles "mpibloch_doubles"
    # Sixteen floats. Without registers of that size they are fifty times slower than two eights.
    # Cython is told of another base type, so that it keeps the two apart.
    ctypedef double wide_floats "mpibloch_wide_floats"
    const bint HAS_WIDE_FLOATS "MPIBLOCH_WIDE"
    ctypedef const float* single_source "const float* __restrict__"
    ctypedef float* single_target "float* __restrict__"
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil
    # Those of a positive float rise with it, and so are a logarithm in straight pieces.
    int bits "mpibloch_bits"(float) noexcept nogil

ctypedef fused number:
    double
    double complex
