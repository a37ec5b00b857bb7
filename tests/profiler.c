/* Logs a process's MPI calls through the profiling interface, as "name bytes peer" lines in the
   file $PROFILER_FOLDER/PID. Arguments are passed on as machine words, so it needs no header. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int PMPI_Type_size(long type, int *size);

static void note(const char *name, int count, long type, int peer) {
    static FILE *log;
    int size = 0;
    if (!log) {
        char path[4096];
        snprintf(path, sizeof path, "%s/%d", getenv("PROFILER_FOLDER"), (int)getpid());
        log = fopen(path, "w");
    }
    if (count) PMPI_Type_size(type, &size);
    fprintf(log, "%s %ld %d\n", name, (long)count * size, peer);
    fflush(log);
}

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define LOGGED(name, count, type, peer) \
    int PMPI_##name(WORDS); \
    int MPI_##name(WORDS) { \
        note(#name, count, type, peer); \
        return PMPI_##name(a, b, c, d, e, f, g, h, i, j); \
    }
#define NAMED(name) LOGGED(name, 0, 0, -1)

LOGGED(Allreduce, c, d, -1) LOGGED(Reduce, c, d, -1) LOGGED(Bcast, b, c, -1)
LOGGED(Gather, b, c, -1) LOGGED(Gatherv, b, c, -1) LOGGED(Scatter, e, f, -1)
LOGGED(Scatterv, f, g, -1) LOGGED(Isend, b, c, d) LOGGED(Send, b, c, d)
LOGGED(Alltoall, b, c, -1) LOGGED(Sendrecv, b, c, d) LOGGED(Neighbor_allgather_init, b, c, -1)
NAMED(Start) NAMED(Neighbor_allgather) NAMED(Barrier) NAMED(Ibarrier) NAMED(Iallreduce)
NAMED(Allgather) NAMED(Allgatherv) NAMED(Alltoallv) NAMED(Exscan) NAMED(Scan)
NAMED(Comm_dup) NAMED(Comm_split) NAMED(Comm_split_type) NAMED(Dist_graph_create_adjacent)
