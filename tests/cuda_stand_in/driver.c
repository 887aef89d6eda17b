/* The part of CUDA's driver API that Taichi calls. Device memory is the host's. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#include <unistd.h>

#include "launch.h"

enum {
    SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NO_DEVICE = 100, INVALID_CONTEXT = 201,
    INVALID_PTX = 218, NOT_FOUND = 500, ILLEGAL_ADDRESS = 700, LAUNCH_TIMEOUT = 702,
    NOT_SUPPORTED = 801,
};

static int setting(const char *name, int otherwise) {
    const char *value = getenv(name);
    return value ? atoi(value) : otherwise;
}

/* The device */

int cuInit(int flags) {
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    return visible && !*visible ? NO_DEVICE : setting("STAND_IN_INIT_ERROR", SUCCESS);
}

int cuGetErrorName(int error, const char **name) {
    *name = error == NO_DEVICE ? "CUDA_ERROR_NO_DEVICE"
          : error == OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY"
          : error == ILLEGAL_ADDRESS ? "CUDA_ERROR_ILLEGAL_ADDRESS"
          : error == LAUNCH_TIMEOUT ? "CUDA_ERROR_LAUNCH_TIMEOUT"
          : error == INVALID_CONTEXT ? "CUDA_ERROR_INVALID_CONTEXT" : "CUDA_ERROR_UNKNOWN";
    return SUCCESS;
}

int cuGetErrorString(int error, const char **text) { return cuGetErrorName(error, text); }
int cuDriverGetVersion(int *version) { return *version = setting("STAND_IN_VERSION", 13000), SUCCESS; }
int cuDeviceGetCount(int *count) { return *count = 1, SUCCESS; }
int cuDeviceGet(int *device, int number) { return *device = 0, SUCCESS; }
int cuDeviceGetDefaultMemPool(void **pool, int device) { return *pool = (void *)1, SUCCESS; }

/* The name changes with a fault, so that a remembered self-check of the sound driver does not count. */
int cuDeviceGetName(char *name, int size, int device) {
    snprintf(name, size, "stand-in%s", setting("STAND_IN_RACES", 0) ? " with races" : "");
    return SUCCESS;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    switch (attribute) {
    case 2: *value = 1024; break;   /* threads in a block */
    case 16: *value = 2; break;     /* multiprocessors */
    case 75: *value = 12; break;    /* compute capability, before the point */
    case 97: *value = 99000; break; /* bytes of shared memory */
    case 106: *value = 2; break;    /* blocks on a multiprocessor */
    case 115: *value = setting("STAND_IN_POOLS", 1); break;
    default: *value = 0;
    }
    return SUCCESS;
}

/* Contexts. As in the real driver, one is current for a single thread. */

static __thread void *current_context;

/* A kernel's fault is sticky: its launch succeeds, and every later call reports it. */
static int fault;
#define NEEDS_CONTEXT if (fault || !current_context) return fault ? fault : INVALID_CONTEXT

int cuDevicePrimaryCtxRetain(void **context, int device) { return *context = (void *)1, SUCCESS; }
int cuCtxGetCurrent(void **context) { return *context = current_context, SUCCESS; }
int cuCtxSetCurrent(void *context) { return current_context = context, SUCCESS; }
int cuStreamSynchronize(void *stream) { NEEDS_CONTEXT; return SUCCESS; }

/* Memory. Each allocation has a page before it, which holds its size. */

enum { PAGE = 4096, POISON = 0xAB, MOST_POISONED = 64 << 20 };
static size_t allocated;

int cuMemGetInfo_v2(size_t *available, size_t *total) {
    *total = (size_t)setting("STAND_IN_MEMORY", 8192) << 20;
    *available = *total > allocated ? *total - allocated : 0;
    return SUCCESS;
}

int cuMemAlloc_v2(char **memory, size_t size) {
    NEEDS_CONTEXT;
    size_t available, total;
    cuMemGetInfo_v2(&available, &total);
    if (size > available) return OUT_OF_MEMORY;
    char *start = aligned_alloc(PAGE, (size / PAGE + 2) * PAGE);
    __atomic_add_fetch(&allocated, *(size_t *)start = size, __ATOMIC_RELAXED);
    *memory = start + PAGE;
    memset(*memory, POISON, size < MOST_POISONED ? size : MOST_POISONED); /* nothing may expect zeros */
    return SUCCESS;
}

int cuMemFree_v2(char *memory) {
    NEEDS_CONTEXT;
    __atomic_sub_fetch(&allocated, *(size_t *)(memory - PAGE), __ATOMIC_RELAXED);
    free(memory - PAGE);
    return SUCCESS;
}

static int copy(void *target, const void *source, size_t size) {
    NEEDS_CONTEXT;
    memcpy(target, source, size);
    return SUCCESS;
}

int cuMemAllocAsync(char **memory, size_t size, void *stream) { return cuMemAlloc_v2(memory, size); }
int cuMemAllocManaged(char **memory, size_t size, int flags) { return cuMemAlloc_v2(memory, size); }
int cuMemFreeAsync(char *memory, void *stream) { return cuMemFree_v2(memory); }
int cuMemcpyHtoD_v2(void *to, void *from, size_t size) { return copy(to, from, size); }
int cuMemcpyDtoH_v2(void *to, void *from, size_t size) { return copy(to, from, size); }
int cuMemcpyDtoD_v2(void *to, void *from, size_t size) { return copy(to, from, size); }
int cuMemcpyHtoDAsync_v2(void *to, void *from, size_t size, void *stream) { return copy(to, from, size); }
int cuMemcpyDtoHAsync_v2(void *to, void *from, size_t size, void *stream) { return copy(to, from, size); }

int cuMemsetD8_v2(void *memory, unsigned char value, size_t size) {
    NEEDS_CONTEXT;
    memset(memory, value, size);
    return SUCCESS;
}

int cuMemsetD32_v2(uint32_t *memory, uint32_t value, size_t count) {
    NEEDS_CONTEXT;
    while (count--) memory[count] = value;
    return SUCCESS;
}

/* No pointer of a caller's is the device's, so Taichi copies every host array, as it would. */
int cuPointerGetAttribute(void *value, int attribute, void *pointer) { return INVALID_VALUE; }

/* Modules. Each is translated once, and found again by its hash. */

static void save(const char *text, const char *folder, const char *name) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s.ptx", folder, name);
    FILE *file = fopen(path, "w");
    fputs(text, file);
    fclose(file);
}

int cuModuleLoadDataEx(void **module, const char *ptx, int count, void *options, void *values) {
    NEEDS_CONTEXT;
    uint64_t hash = 0xCBF29CE484222325; /* FNV-1a */
    for (const char *letter = ptx; *letter; letter++) hash = (hash ^ *letter) * 0x100000001B3;
    char name[64], library[4096], command[16384];
    snprintf(name, sizeof name, "%016lx", hash);
    snprintf(library, sizeof library, "%s/%s.so", MODULES, name);
    if (getenv("STAND_IN_PTX")) save(ptx, getenv("STAND_IN_PTX"), name);
    if (access(library, R_OK)) {
        snprintf(name, sizeof name, "%016lx-%d", hash, getpid());
        save(ptx, MODULES, name);
        snprintf(command, sizeof command, "'%s' -E '%s/translate.py' '%s/%s.ptx' '%s'",
                 PYTHON, SOURCES, MODULES, name, library);
        if (system(command)) return INVALID_PTX;
    }
    *module = dlopen(library, RTLD_NOW | RTLD_LOCAL);
    return *module ? SUCCESS : INVALID_PTX;
}

int cuModuleGetFunction(void **function, void *module, const char *name) {
    char symbol[4096];
    snprintf(symbol, sizeof symbol, "entry_%s", name);
    return (*function = dlsym(module, symbol)) ? SUCCESS : NOT_FOUND;
}

/* Launches. Workers take whole blocks, and so race with each other. Within a block the threads run
   one after another, in a scrambled order; or if there are barriers, in turns from one to the next. */

enum { WORKERS = 3, STACK = 256 << 10 };

typedef struct {
    const Entry *entry;
    void **parameters;
    Thread shape;
    int next_block;
} Launch;

typedef struct {
    ucontext_t context;
    const Launch *launch;
    Thread thread;
    int is_done;
} Fiber;

static __thread ucontext_t scheduler;
static __thread Fiber *running;

static void wait_at_barrier(void) { swapcontext(&running->context, &scheduler); }

static void run_fiber(void) {
    running->launch->entry->run(running->launch->parameters, &running->thread);
    running->is_done = 1;
}

static void run_in_turns(const Launch *launch, Thread thread) {
    Fiber *fibers = calloc(thread.ntid, sizeof *fibers);
    char *stacks = malloc((size_t)thread.ntid * STACK);
    for (thread.tid = 0; thread.tid < thread.ntid; thread.tid++) {
        Fiber *fiber = &fibers[thread.tid];
        fiber->launch = launch, fiber->thread = thread;
        getcontext(&fiber->context);
        fiber->context.uc_stack = (stack_t){.ss_sp = stacks + (size_t)thread.tid * STACK, .ss_size = STACK};
        fiber->context.uc_link = &scheduler;
        makecontext(&fiber->context, run_fiber, 0);
    }
    for (int unfinished = thread.ntid; unfinished;)
        for (running = fibers; running < fibers + thread.ntid; running++)
            if (!running->is_done) {
                swapcontext(&scheduler, &running->context);
                unfinished -= running->is_done;
            }
    free(stacks);
    free(fibers);
}

/* A wild address in a kernel is the device's fault, and no crash of the host. */
static __thread sigjmp_buf *escape;
static struct sigaction hosts_handler;

static void on_wild_address(int number) {
    if (escape) siglongjmp(*escape, 1);
    sigaction(SIGSEGV, &hosts_handler, NULL);
}

static void *run_blocks(void *argument) {
    Launch *launch = argument;
    Thread thread = launch->shape;
    sigjmp_buf here;
    escape = &here;
    if (sigsetjmp(here, 1)) return escape = NULL, fault = ILLEGAL_ADDRESS, NULL;
    while ((thread.ctaid = __atomic_fetch_add(&launch->next_block, 1, __ATOMIC_RELAXED)) < thread.nctaid) {
        if (launch->entry->has_barriers) run_in_turns(launch, thread);
        else for (int turn = 0; turn < thread.ntid; turn++) {
            thread.tid = (turn * 7919 + 13) % thread.ntid; /* a prime above any block's size */
            launch->entry->run(launch->parameters, &thread);
        }
    }
    return escape = NULL;
}

int cuLaunchKernel(const Entry *entry, int blocks, int blocks_y, int blocks_z, int threads,
                   int threads_y, int threads_z, int shared_bytes, void *stream, void **parameters,
                   void **extra) {
    NEEDS_CONTEXT;
    if (blocks_y * blocks_z * threads_y * threads_z != 1 || shared_bytes) return NOT_SUPPORTED;
    const char *faulty = getenv("STAND_IN_FAULTY_KERNEL");
    Dl_info symbol;
    if (faulty && dladdr(entry, &symbol) && strstr(symbol.dli_sname, faulty))
        return fault = setting("STAND_IN_FAULT", ILLEGAL_ADDRESS), SUCCESS;
    sigaction(SIGSEGV, &(struct sigaction){.sa_handler = on_wild_address}, &hosts_handler);
    Thread shape = {0, threads, 0, blocks, setting("STAND_IN_RACES", 0), wait_at_barrier};
    Launch launch = {entry, parameters, shape, 0};
    pthread_t helpers[WORKERS];
    int count = (blocks < WORKERS ? blocks : WORKERS) - 1;
    for (int i = 0; i < count; i++) pthread_create(&helpers[i], NULL, run_blocks, &launch);
    run_blocks(&launch);
    for (int i = 0; i < count; i++) pthread_join(helpers[i], NULL);
    sigaction(SIGSEGV, &hosts_handler, NULL);
    return SUCCESS;
}

/* Taichi looks all of these up when it starts. */

#define HARMLESS(name) int name(void) { return SUCCESS; }
#define UNSUPPORTED(name) int name(void) { return NOT_SUPPORTED; }

HARMLESS(cuCtxSetLimit) HARMLESS(cuMemAdvise) HARMLESS(cuMemPoolSetAttribute)
UNSUPPORTED(cuCtxCreate_v2) UNSUPPORTED(cuStreamCreate) UNSUPPORTED(cuSurfObjectCreate)
UNSUPPORTED(cuEventCreate) UNSUPPORTED(cuEventDestroy) UNSUPPORTED(cuEventElapsedTime)
UNSUPPORTED(cuEventRecord) UNSUPPORTED(cuEventSynchronize)
UNSUPPORTED(cuFuncGetAttribute) UNSUPPORTED(cuFuncSetAttribute)
UNSUPPORTED(cuOccupancyMaxActiveBlocksPerMultiprocessor) UNSUPPORTED(cuMipmappedArrayGetLevel)
UNSUPPORTED(cuImportExternalMemory) UNSUPPORTED(cuExternalMemoryGetMappedBuffer)
UNSUPPORTED(cuExternalMemoryGetMappedMipmappedArray) UNSUPPORTED(cuImportExternalSemaphore)
UNSUPPORTED(cuSignalExternalSemaphoresAsync) UNSUPPORTED(cuWaitExternalSemaphoresAsync)
