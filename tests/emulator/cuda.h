// CUDA C's built-ins, for g++. Like NVRTC, it offers no system header.
#pragma once
#include "runtime.h"

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __noinline__
#define __constant__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ static  // one block runs at a time

using size_t = decltype(sizeof 0);
constexpr int warpSize = 32;

#define VECTORS(name, T)                                                    \
    struct alignas(2 * sizeof(T)) name##2 { T x, y; };                      \
    struct alignas(4 * sizeof(T)) name##4 { T x, y, z, w; };                \
    inline name##2 make_##name##2(T x, T y) { return {x, y}; }              \
    inline name##4 make_##name##4(T x, T y, T z, T w) { return {x, y, z, w}; } \
    template <> constexpr char emulator::code<name##2> = emulator::code<T>; \
    template <> constexpr char emulator::code<name##4> = emulator::code<T>;

namespace emulator {

// NumPy's character for each type that a kernel may take.
template <typename T> constexpr char code = T::cannot_be_passed_to_a_kernel;
template <> constexpr char code<bool> = '?';
template <> constexpr char code<char> = 'b';
template <> constexpr char code<signed char> = 'b';
template <> constexpr char code<unsigned char> = 'B';
template <> constexpr char code<short> = 'h';
template <> constexpr char code<unsigned short> = 'H';
template <> constexpr char code<int> = 'i';
template <> constexpr char code<unsigned> = 'I';
template <> constexpr char code<long long> = 'q';
template <> constexpr char code<unsigned long long> = 'Q';
template <> constexpr char code<float> = 'f';
template <> constexpr char code<double> = 'd';

template <typename T> struct Parameter { static constexpr char kind = '=', type = code<T>; };
template <typename T> struct Parameter<T*> { static constexpr char kind = '*', type = code<T>; };
template <typename T> struct Parameter<const T*> : Parameter<T*> {};

template <size_t... Index> struct Indices {};

template <auto Function> struct Entry;
template <typename... T, void (*Function)(T...)>
struct Entry<Function> {
    static constexpr char signature[] = {Parameter<T>::kind..., Parameter<T>::type..., 0};

    template <size_t... Index>
    static void unpack(void** values, Indices<Index...>) { Function(*static_cast<T*>(values[Index])...); }
    static void call(void** values) { unpack(values, Indices<__integer_pack(sizeof...(T))...>()); }
};

template <typename To, typename From>
To bits(From from) {
    To to{};
    __builtin_memcpy(&to, &from, sizeof(From) < sizeof(To) ? sizeof(From) : sizeof(To));
    return to;
}

// A lane that takes no part has nothing to give, so reading from it yields rubbish.
template <typename T>
T shuffle(unsigned lanes, T value, int from) {
    static_assert(sizeof(T) <= 8);
    const Meeting& meeting = meet_warp(lanes, bits<unsigned long long>(value));
    return bits<T>(meeting.lanes >> from & 1 ? meeting.values[from] : 0xA5A5A5A5A5A5A5A5ull);
}

template <typename T> struct Same { using Type = T; };

}  // namespace emulator

// The linker's bounds of this module's zero-initialised data, where __shared__ variables lie.
extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

#define EXPORT_KERNEL(name)                                                                       \
    extern "C" __attribute__((visibility("default"))) const emulator::Kernel name##_kernel = {    \
        emulator::Entry<name>::call, __bss_start, _end};                                          \
    extern "C" __attribute__((visibility("default"))) const char* const name##_signature =        \
        emulator::Entry<name>::signature;

VECTORS(uchar, unsigned char)
VECTORS(short, short)
VECTORS(ushort, unsigned short)
VECTORS(int, int)
VECTORS(uint, unsigned)
VECTORS(float, float)
struct int3 { int x, y, z; };
struct float3 { float x, y, z; };
inline int3 make_int3(int x, int y, int z) { return {x, y, z}; }
inline float3 make_float3(float x, float y, float z) { return {x, y, z}; }

#define __syncthreads() void(emulator::meet_block(__LINE__, false))
#define __syncthreads_count(vote) (emulator::meet_block(__LINE__, vote).yes)
#define __syncthreads_or(vote) int(__syncthreads_count(vote) > 0)
#define __syncthreads_and(vote) int(__syncthreads_count(!(vote)) == 0)
inline void __syncwarp(unsigned lanes = ~0u) { emulator::meet_warp(lanes, 0); }
inline void __threadfence() {}
inline void __threadfence_block() {}

template <typename T>
T __shfl_sync(unsigned lanes, T value, int from, int width = 32) {
    return emulator::shuffle(lanes, value, (emulator::lane() & -width) + (from & (width - 1)));
}
template <typename T>
T __shfl_up_sync(unsigned lanes, T value, int step, int width = 32) {
    const int lane = emulator::lane();
    return emulator::shuffle(lanes, value, lane % width >= step ? lane - step : lane);
}
template <typename T>
T __shfl_down_sync(unsigned lanes, T value, int step, int width = 32) {
    const int lane = emulator::lane();
    return emulator::shuffle(lanes, value, lane % width + step < width ? lane + step : lane);
}
template <typename T>
T __shfl_xor_sync(unsigned lanes, T value, int flip, int width = 32) {
    const int lane = emulator::lane();
    return emulator::shuffle(lanes, value, (lane ^ flip) < (lane & -width) + width ? lane ^ flip : lane);
}
inline unsigned __ballot_sync(unsigned lanes, int vote) {
    const emulator::Meeting& meeting = emulator::meet_warp(lanes, vote != 0);
    unsigned ballot = 0;
    for (int lane = 0; lane < warpSize; ++lane) ballot |= unsigned(meeting.values[lane] & 1) << lane;
    return ballot & meeting.lanes;
}
inline int __any_sync(unsigned lanes, int vote) { return __ballot_sync(lanes, vote) != 0; }
inline int __all_sync(unsigned lanes, int vote) { return __ballot_sync(lanes, !vote) == 0; }

#define ATOMIC(name, result)                                       \
    template <typename T>                                          \
    T name(T* address, typename emulator::Same<T>::Type value) {   \
        const T old = *address;                                    \
        *address = result;                                         \
        return old;                                                \
    }
ATOMIC(atomicAdd, old + value)
ATOMIC(atomicSub, old - value)
ATOMIC(atomicMin, value < old ? value : old)
ATOMIC(atomicMax, value > old ? value : old)
ATOMIC(atomicOr, old | value)
ATOMIC(atomicAnd, old & value)
ATOMIC(atomicExch, value)
template <typename T>
T atomicCAS(T* address, typename emulator::Same<T>::Type expected, typename emulator::Same<T>::Type value) {
    return atomicExch(address, *address == expected ? value : *address);
}

#define MATH1(name)                                                \
    inline float name##f(float x) { return __builtin_##name##f(x); } \
    inline float name(float x) { return __builtin_##name##f(x); }  \
    inline double name(double x) { return __builtin_##name(x); }
#define MATH2(name)                                                            \
    inline float name##f(float x, float y) { return __builtin_##name##f(x, y); } \
    inline float name(float x, float y) { return __builtin_##name##f(x, y); }  \
    inline double name(double x, double y) { return __builtin_##name(x, y); }

// In a namespace, or a built-in that falls back on libm would find these and call itself.
inline namespace device_math {
MATH1(sqrt) MATH1(fabs) MATH1(floor) MATH1(ceil) MATH1(rint) MATH1(round) MATH1(trunc)
MATH1(exp) MATH1(exp2) MATH1(log) MATH1(log2) MATH1(sin) MATH1(cos) MATH1(tanh)
MATH2(fmin) MATH2(fmax) MATH2(pow) MATH2(hypot) MATH2(atan2) MATH2(fmod) MATH2(copysign)
template <typename A, typename B> auto min(A a, B b) { return b < a || a != a ? +b : +a; }
template <typename A, typename B> auto max(A a, B b) { return b > a || a != a ? +b : +a; }
template <typename T> auto abs(T x) { return x < 0 ? -x : +x; }
template <typename T> bool isnan(T x) { return __builtin_isnan(x); }
template <typename T> bool isinf(T x) { return __builtin_isinf(x); }
template <typename T> bool isfinite(T x) { return __builtin_isfinite(x); }
}  // namespace device_math

template <typename T> T __ldg(const T* address) { return *address; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline unsigned __sad(int a, int b, unsigned sum) { return sum + abs(a - b); }
inline unsigned __umulhi(unsigned a, unsigned b) { return 1ull * a * b >> 32; }
inline int __float_as_int(float x) { return emulator::bits<int>(x); }
inline unsigned __float_as_uint(float x) { return emulator::bits<unsigned>(x); }
inline float __int_as_float(int x) { return emulator::bits<float>(x); }
inline float __uint_as_float(unsigned x) { return emulator::bits<float>(x); }
inline int __float2int_rz(float x) {
    return x != x ? 0 : int(max(min(double(x), 2147483647.), -2147483648.));
}
inline int __float2int_rn(float x) { return __float2int_rz(rintf(x)); }
inline float __fmaf_rn(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
inline int __float2int_rd(float x) { return __float2int_rz(floorf(x)); }

inline unsigned __vabsdiffu4(unsigned a, unsigned b) {
    unsigned packed = 0;
    for (int shift = 0; shift < 32; shift += 8)
        packed |= unsigned(abs(int(a >> shift & 255) - int(b >> shift & 255))) << shift;
    return packed;
}
