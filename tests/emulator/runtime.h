// What a compiled .cu file and the scheduler know of each other.
#pragma once

struct uint3 { unsigned x, y, z; };
#pragma GCC visibility push(default)
extern uint3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

struct Kernel {
    void (*call)(void** arguments);
    char *shared_begin, *shared_end;  // the module's __shared__ variables, spoilt before each block
};

struct Votes { int yes, threads; };

// What the lanes that met in a warp-wide call brought to it.
struct Meeting {
    unsigned lanes;
    unsigned long long values[32];
};

extern void* dynamic_shared;
int lane();
Votes meet_block(int line, bool vote);
const Meeting& meet_warp(unsigned lanes, unsigned long long value);

}  // namespace emulator
#pragma GCC visibility pop
