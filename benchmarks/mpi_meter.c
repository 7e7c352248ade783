/* Preloaded before MPI, this adds up the CPU time that a rank spends waiting there, and the bytes
 * that it sends to other ranks. A collective counts with its bandwidth-optimal algorithm. */
#include <mpi.h>
#include <time.h>

double waited, sent;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static int size_of(MPI_Comm comm) { int n; PMPI_Comm_size(comm, &n); return n; }
static int rank_in(MPI_Comm comm) { int n; PMPI_Comm_rank(comm, &n); return n; }
static double width(MPI_Datatype type) { int n; PMPI_Type_size(type, &n); return n; }
static double others(MPI_Comm comm) { return 1 - 1.0 / size_of(comm); }
static double sum(const MPI_Count *counts, MPI_Comm comm) {
    double total = 0;
    for (int k = 0; k < size_of(comm); k++) total += counts[k];
    return total;
}

/* Only the first arguments need their types; the others are passed on as words. */
#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i
#define PASSED a, b, c, d, e, f, g, h, i
#define METER(name, parameters, arguments, bytes)        \
    int metered_##name parameters __asm__("MPI_" #name); \
    int real_##name parameters __asm__("PMPI_" #name);   \
    int metered_##name parameters {                      \
        double start = now();                            \
        int code = real_##name arguments;                \
        waited += now() - start;                         \
        sent += bytes;                                   \
        return code;                                     \
    }
#define WAITS(name) METER(name, (WORDS, long j, long k, long l), (PASSED, j, k, l), 0)
/* Each has a twin whose counts have 64 bits, which mpi4py prefers. */
#define BOTH_WAIT(name) WAITS(name) WAITS(name##_c)
#define SENDS(name, Count)                                                                    \
    METER(name, (void *x, Count n, MPI_Datatype type, int to, int tag, MPI_Comm comm, WORDS), \
          (x, n, type, to, tag, comm, PASSED), (to != rank_in(comm)) * n * width(type))
#define REDUCES(name, Count)                                                             \
    METER(name, (void *x, void *y, Count n, MPI_Datatype type, MPI_Op op, MPI_Comm comm), \
          (x, y, n, type, op, comm), 2 * others(comm) * n * width(type))

WAITS(Wait) WAITS(Waitall) WAITS(Waitany) WAITS(Waitsome) WAITS(Test) WAITS(Testall)
WAITS(Probe) WAITS(Iprobe) WAITS(Mprobe) WAITS(Barrier) WAITS(Comm_dup) WAITS(Comm_split)
BOTH_WAIT(Recv) BOTH_WAIT(Mrecv) BOTH_WAIT(Sendrecv) BOTH_WAIT(Bcast) BOTH_WAIT(Reduce)
BOTH_WAIT(Scan) BOTH_WAIT(Exscan) BOTH_WAIT(Gather) BOTH_WAIT(Gatherv) BOTH_WAIT(Scatter)
BOTH_WAIT(Scatterv) BOTH_WAIT(Allgather) BOTH_WAIT(Alltoall) BOTH_WAIT(Alltoallv)
BOTH_WAIT(Reduce_scatter_block) BOTH_WAIT(Neighbor_alltoallv)
WAITS(Allgatherv) WAITS(Reduce_scatter)
SENDS(Send, int) SENDS(Send_c, MPI_Count) SENDS(Isend, int) SENDS(Isend_c, MPI_Count)
REDUCES(Allreduce, int) REDUCES(Allreduce_c, MPI_Count)
METER(Allgatherv_c,
      (void *x, MPI_Count n, MPI_Datatype own, void *y, MPI_Count *counts, void *places,
       MPI_Datatype type, MPI_Comm comm),
      (x, n, own, y, counts, places, type, comm), others(comm) * sum(counts, comm) * width(type))
METER(Reduce_scatter_c,
      (void *x, void *y, MPI_Count *counts, MPI_Datatype type, MPI_Op op, MPI_Comm comm),
      (x, y, counts, type, op, comm), others(comm) * sum(counts, comm) * width(type))

/* PETSc's scatters set a message up once, and start it at each use. */
enum { SLOTS = 1 << 20 };
static double lengths[SLOTS];
#define LENGTH(request) lengths[(unsigned long)(request) % SLOTS]

int MPI_Send_init_c(const void *x, MPI_Count n, MPI_Datatype type, int to, int tag, MPI_Comm comm,
                    MPI_Request *request) {
    int code = PMPI_Send_init_c(x, n, type, to, tag, comm, request);
    LENGTH(*request) = (to != rank_in(comm)) * n * width(type);
    return code;
}

int MPI_Send_init(const void *x, int n, MPI_Datatype type, int to, int tag, MPI_Comm comm,
                  MPI_Request *request) {
    return MPI_Send_init_c(x, n, type, to, tag, comm, request);
}

int MPI_Request_free(MPI_Request *request) {
    LENGTH(*request) = 0;
    return PMPI_Request_free(request);
}

int MPI_Start(MPI_Request *request) { return MPI_Startall(1, request); }

int MPI_Startall(int count, MPI_Request *requests) {
    for (int k = 0; k < count; k++) sent += LENGTH(requests[k]);
    return PMPI_Startall(count, requests);
}
