/* What the driver and a translated module agree on. */
#pragma once

typedef struct {
    int tid, ntid, ctaid, nctaid; /* as in PTX: the thread and its block, and how many there are */
    int has_races;
    void (*barrier)(void);
} Thread;

typedef struct {
    void (*run)(void **parameters, const Thread *thread);
    int has_barriers;
} Entry;
