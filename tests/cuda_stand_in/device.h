/* What translated PTX calls. Every register is a u64 that holds its value's bits. */
#include <math.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "launch.h"

typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

static inline f32 as_f32(u64 bits) { return ((union { u32 bits; f32 value; }){bits}).value; }
static inline f64 as_f64(u64 bits) { return ((union { u64 bits; f64 value; }){bits}).value; }
static inline u64 of_f32(f32 value) { return ((union { f32 value; u32 bits; }){value}).bits; }
static inline u64 of_f64(f64 value) { return ((union { f64 value; u64 bits; }){value}).bits; }

/* An approximate instruction may be two units off in the last place, and so here it is. Powers of
   two stay exact, as they do on a GPU. */
static inline f32 approximate(f32 value) {
    u32 bits = of_f32(value);
    if (!isnormal(value) || !(bits << 9)) return value;
    return as_f32(bits + (bits * 2654435761u >> 16) % 5 - 2);
}

static void fail(const char *what) {
    fprintf(stderr, "CUDA stand-in: %s\n", what);
    abort();
}

static void P___assertfail(void **parameters, const Thread *thread) { fail(*(char **)parameters[0]); }
static void P_vprintf(void **parameters, const Thread *thread) { fputs(*(char **)parameters[0], stderr); }

/* Replace *address by an expression of `old`, and give `old`. With races, others get in between. */
#define UPDATE(type, address, expression, is_racy) ({                                       \
    type *place = (type *)(address), old, updated;                                          \
    __atomic_load(place, &old, __ATOMIC_RELAXED);                                           \
    if (is_racy) {                                                                          \
        sched_yield();                                                                      \
        *(volatile type *)place = (expression);                                             \
    } else do updated = (expression);                                                       \
    while (!__atomic_compare_exchange(place, &old, &updated, 1, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED)); \
    old; })

static inline u64 extract_bits(u64 value, u8 first, u8 length, int width, int is_signed) {
    int end = first + length < width ? first + length : width, kept = end - first;
    u64 fill = is_signed && length && (value >> (end - 1) & 1) ? -1ul : 0;
    if (kept <= 0) return fill;
    return kept == 64 ? value : (value >> first & ((1ul << kept) - 1)) | fill << kept;
}

static inline u64 insert_bits(u64 field, u64 value, u8 first, u8 length) {
    u64 mask = first > 63 ? 0 : (length > 63 ? -1ul : (1ul << length) - 1) << first;
    return (value & ~mask) | (field << (first & 63) & mask);
}

static inline u64 reverse_bits(u64 value, int width) {
    u64 reversed = 0;
    for (int bit = 0; bit < width; bit++) reversed |= (value >> bit & 1) << (width - 1 - bit);
    return reversed;
}

static inline u32 permute_bytes(u32 low, u32 high, u32 selectors) {
    u32 result = 0;
    for (int place = 0; place < 4; place++, selectors >>= 4) {
        u8 byte = ((u64)high << 32 | low) >> 8 * (selectors & 7);
        result |= (u32)(selectors & 8 ? (u8)((s8)byte >> 7) : byte) << 8 * place;
    }
    return result;
}
