// What the CUDA translation of a portable kernel builds on. See portable/language.py.

#include "common.cuh"

// Under AddressSanitizer, an index outside its own axis is an error even if it stays inside the array.
__device__ __forceinline__ int checked(int index, int size) {
#ifdef __SANITIZE_ADDRESS__
    if (index < 0 || index >= size) __builtin_trap();
#endif
    return index;
}

// A C-contiguous array of fewer than 2**31 elements.
template <typename T, int AXES>
struct Array {
    T* data;
    int shape[AXES];

    __device__ __forceinline__ Array<T, AXES - 1> operator[](int index) const {
        Array<T, AXES - 1> view;
        int offset = checked(index, shape[0]);
        for (int axis = 1; axis < AXES; ++axis) offset *= view.shape[axis - 1] = shape[axis];
        view.data = data + offset;
        return view;
    }
};

template <typename T>
struct Array<T, 1> {
    T* data;
    int shape[1];

    __device__ __forceinline__ T& operator[](int index) const { return data[checked(index, shape[0])]; }
};

template <typename T> __device__ __forceinline__ T min_of(T a, T b) { return b < a ? b : a; }
template <typename T> __device__ __forceinline__ T max_of(T a, T b) { return b > a ? b : a; }

__device__ __forceinline__ int floor_divide(int a, int b) { return a / b - (a % b != 0 && (a < 0) != (b < 0)); }
__device__ __forceinline__ int floor_modulo(int a, int b) { return a - floor_divide(a, b) * b; }

__device__ __forceinline__ int hash32(int value) {
    unsigned bits = value;
    bits = (bits ^ bits >> 16) * 0x45D9F3Bu;
    bits = (bits ^ bits >> 16) * 0x45D9F3Bu;
    return (bits ^ bits >> 16) >> 2;
}

__device__ inline int atomic_add(Array<int, 1> array, int at, int value) { return atomicAdd(&array[at], value); }
__device__ inline int atomic_min(Array<int, 1> array, int at, int value) { return atomicMin(&array[at], value); }
__device__ inline int atomic_max(Array<int, 1> array, int at, int value) { return atomicMax(&array[at], value); }
