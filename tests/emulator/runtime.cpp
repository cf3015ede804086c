// Runs a grid on one core: block after block, each thread of a block as a fiber.
//
// A warp runs as far as it can before the next one starts, and a lane as far as it can before
// the next lane. That is the widest drift that a GPU allows, so a missing barrier shows.
#include "runtime.h"

#include <stdlib.h>

#ifndef __x86_64__
#error "the fiber switch is written for x86-64"
#endif

uint3 threadIdx, blockIdx, blockDim, gridDim;

// Saves the callee-saved registers and the stack pointer, and continues on the other stack.
extern "C" __attribute__((visibility("hidden"))) void switch_stack(void** save, void* resume);
asm(R"(
    .text
switch_stack:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    pop %rax
    jmp *%rax
)");

namespace emulator {

void* dynamic_shared;

namespace {

constexpr int MAX_THREADS = 1024, WARP = 32, SAVED_REGISTERS = 6;
constexpr long STACK_BYTES = 128 * 1024 + 320;  // not a power of two: the tops must not share cache sets
constexpr unsigned FLUSH_DENORMALS = 0x8040;    // CuPy compiles with -ftz=true

enum Order { FORWARD, BACKWARD, SHUFFLED };
enum State { READY, AT_WARP, AT_BLOCK, DONE };

struct Thread {
    void* stack;
    uint3 index;
    State state;
    unsigned place;  // the lanes it waits for, or the line of its barrier
    unsigned long long value;
    const Meeting* meeting;
};

alignas(16) char stacks[MAX_THREADS][STACK_BYTES];
Thread threads[MAX_THREADS], *current;
Meeting meetings[WARP];
Votes votes;
void* scheduler_stack;
const Kernel* kernel;
void** arguments;
Order order;
unsigned long long random_state;

void pause(State state, unsigned place = 0, unsigned long long value = 0) {
    current->state = state;
    current->place = place;
    current->value = value;
    switch_stack(&current->stack, scheduler_stack);
}

void thread_main() {
    kernel->call(arguments);
    pause(DONE);
}

void prepare(int number) {
    void** top = reinterpret_cast<void**>(stacks[number] + STACK_BYTES);
    top[-2] = reinterpret_cast<void*>(thread_main);
    threads[number].stack = top - 2 - SAVED_REGISTERS;
    threads[number].state = READY;
}

uint3 unravel(unsigned long number, uint3 size) {
    const unsigned long row = number / size.x;
    return {unsigned(number % size.x), unsigned(row % size.y), unsigned(row / size.y)};
}

// Visits 0 to count - 1 in the launch's order. A prime stride from a random start is a permutation.
struct Turns {
    unsigned long count, next, stride;

    explicit Turns(unsigned long count) : count(count), next(0), stride(1) {
        static constexpr unsigned long primes[] = {2147483659, 2654435761, 3266489917, 4294967291};
        if (order == BACKWARD) next = stride = count - 1;
        if (order == SHUFFLED) {
            random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
            next = (random_state >> 24) % count;
            stride = primes[random_state >> 62] % count;
        }
    }

    unsigned long take() {
        const unsigned long taken = next;
        next += stride;
        if (next >= count) next -= count;
        return taken;
    }
};

// Releases each group of lanes whose members have all arrived or left the kernel.
bool release_lanes(Thread* lanes, int count) {
    int groups = 0;
    for (int first = 0; first < count; ++first) {
        if (lanes[first].state != AT_WARP) continue;
        const unsigned wanted = lanes[first].place;
        unsigned arrived = 0, missing = 0;
        for (int lane = 0; lane < count; ++lane) {
            if (lanes[lane].state == DONE || !(wanted >> lane & 1)) continue;
            (lanes[lane].state == AT_WARP && lanes[lane].place == wanted ? arrived : missing) |= 1u << lane;
        }
        if (missing || !(arrived >> first & 1)) continue;
        Meeting& meeting = meetings[groups++];
        meeting.lanes = arrived;
        for (unsigned left = arrived; left; left &= left - 1) {
            Thread& thread = lanes[__builtin_ctz(left)];
            meeting.values[&thread - lanes] = thread.value;
            thread.meeting = &meeting;
            thread.state = READY;
        }
    }
    return groups;
}

void run_warp(Thread* lanes, int count) {
    Turns turns(count);
    do {
        for (int turn = 0; turn < count; ++turn) {
            current = lanes + turns.take();
            if (current->state != READY) continue;
            threadIdx = current->index;
            switch_stack(&scheduler_stack, current->stack);
        }
    } while (release_lanes(lanes, count));
}

const char* run_block(int count) {
    const int warps = (count + WARP - 1) / WARP;
    for (int number = 0; number < count; ++number) prepare(number);
    while (true) {
        Turns turns(warps);
        for (int turn = 0; turn < warps; ++turn) {
            const int first = turns.take() * WARP;
            run_warp(threads + first, count - first < WARP ? count - first : WARP);
        }
        const Thread first = threads[0];
        votes = {0, count};
        for (Thread* thread = threads; thread < threads + count; ++thread) {
            if (thread->state == AT_WARP) return "a lane waits for others of its warp that never come";
            if (thread->state != first.state || thread->place != first.place)
                return "not every thread of the block reaches the same __syncthreads";
            votes.yes += thread->value;
            thread->state = READY;
        }
        if (first.state == DONE) return nullptr;
    }
}

// Not memset, which a sanitizer would stop at the guard zones between variables.
void spoil(void* begin, unsigned long bytes) {
    asm volatile("rep stosb" : "+D"(begin), "+c"(bytes) : "a"(0xA5) : "memory");
}

}  // namespace

int lane() { return (current - threads) % WARP; }

Votes meet_block(int line, bool vote) {
    pause(AT_BLOCK, line, vote);
    return votes;
}

const Meeting& meet_warp(unsigned lanes, unsigned long long value) {
    pause(AT_WARP, lanes, value);
    return *current->meeting;
}

// Returns null, or what the kernel did wrong.
extern "C" __attribute__((visibility("default")))
const char* launch(const Kernel* what, void** values, const uint3* grid, const uint3* block,
                   int shared_bytes, Order in_order) {
    kernel = what, arguments = values, gridDim = *grid, blockDim = *block, order = in_order;
    random_state = 1;
    const int count = block->x * block->y * block->z;
    for (int number = 0; number < count; ++number) threads[number].index = unravel(number, blockDim);
    dynamic_shared = malloc(shared_bytes);
    const unsigned float_mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(float_mode | FLUSH_DENORMALS);

    const char* fault = nullptr;
    Turns turns(1ul * grid->x * grid->y * grid->z);
    for (unsigned long turn = 0; turn < turns.count && !fault; ++turn) {
        blockIdx = unravel(turns.take(), gridDim);
        spoil(kernel->shared_begin, kernel->shared_end - kernel->shared_begin);
        spoil(dynamic_shared, shared_bytes);
        fault = run_block(count);
    }

    __builtin_ia32_ldmxcsr(float_mode);
    free(dynamic_shared);
    return fault;
}

}  // namespace emulator
