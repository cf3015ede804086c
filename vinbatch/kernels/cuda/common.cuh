// Indexing and reductions shared by the kernel families.

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

// This thread's number in a one-dimensional grid.
__device__ inline int thread_index() { return blockIdx.x * blockDim.x + threadIdx.x; }

template <typename T>
__device__ inline T clamp(T value, T low, T high) {
    return value < low ? low : value > high ? high : value;
}

struct Least {
    template <typename T> __device__ T operator()(T a, T b) const { return b < a ? b : a; }
};
struct Greatest {
    template <typename T> __device__ T operator()(T a, T b) const { return b > a ? b : a; }
};
struct Plus {
    template <typename T> __device__ T operator()(T a, T b) const { return a + b; }
};

// Every lane of the warp must call this, and every lane gets the result.
template <typename T, typename Combine>
__device__ inline T warp_reduce(T value, Combine combine) {
    for (int step = WARP / 2; step > 0; step /= 2)
        value = combine(value, __shfl_xor_sync(ALL_LANES, value, step));
    return value;
}

// Likewise for a block of whole warps.
template <typename T, typename Combine>
__device__ inline T block_reduce(T value, Combine combine) {
    __shared__ T of_warp[WARP];
    const int thread = (threadIdx.z * blockDim.y + threadIdx.y) * blockDim.x + threadIdx.x;
    const int warps = blockDim.x * blockDim.y * blockDim.z / WARP;
    value = warp_reduce(value, combine);
    if (thread % WARP == 0) of_warp[thread / WARP] = value;
    __syncthreads();
    value = of_warp[0];
    for (int warp = 1; warp < warps; ++warp) value = combine(value, of_warp[warp]);
    __syncthreads();  // the next reduction writes the same shared memory
    return value;
}

template <typename T> __device__ inline T warp_min(T value) { return warp_reduce(value, Least()); }
template <typename T> __device__ inline T warp_max(T value) { return warp_reduce(value, Greatest()); }
template <typename T> __device__ inline T warp_sum(T value) { return warp_reduce(value, Plus()); }
template <typename T> __device__ inline T block_min(T value) { return block_reduce(value, Least()); }
template <typename T> __device__ inline T block_max(T value) { return block_reduce(value, Greatest()); }
template <typename T> __device__ inline T block_sum(T value) { return block_reduce(value, Plus()); }
