// PatchMatch and patch voting. reference/patchmatch.py defines the arrays and the results.
#include "common.cuh"

constexpr int CHANNELS = 8;
constexpr int WORST = 16 * 7 * 255 * 255;
constexpr int NEIGHBOURS = 10;
__constant__ const int NEIGHBOUR_AXIS[NEIGHBOURS] = {2, 2, 1, 1, 0, 0, 2, 2, 1, 1};
__constant__ const int NEIGHBOUR_DISTANCE[NEIGHBOURS] = {-1, 1, -1, 1, -1, 1, -5, 5, -5, 5};

// A voxel is one 8-byte load. Its flag is the last byte.
using Voxel = uint2;
__device__ inline bool is_valued(Voxel voxel) { return voxel.y >> 31; }

// Adds the dot product of two sets of four bytes to `sum`. The P100 (sm_60) has no instruction for it.
__device__ inline unsigned dot_bytes(unsigned a, unsigned b, unsigned sum) {
#if __CUDA_ARCH__ >= 610
    return __dp4a(a, b, sum);
#else
    for (int shift = 0; shift < 32; shift += 8) sum += (a >> shift & 255) * (b >> shift & 255);
    return sum;
#endif
}

__device__ inline int squared_distance(Voxel a, Voxel b) {
    const unsigned low = __vabsdiffu4(a.x, b.x), high = __vabsdiffu4(a.y, b.y);
    return dot_bytes(low, low, dot_bytes(high, high, 0u));
}

struct Geometry {
    int lines, columns, radius, frame_radius;

    __device__ int side() const { return 2 * radius + 1; }
    __device__ int patch_voxels() const { return side() * side() * (2 * frame_radius + 1); }
    __device__ int flat(int t, int y, int x) const { return (t * lines + y) * columns + x; }
    __device__ int3 place(int voxel) const {
        return make_int3(voxel % columns, voxel / columns % lines, voxel / columns / lines);
    }

    // Fills a table in shared memory with the offsets of a patch's voxels from its centre.
    __device__ void tabulate(int* offsets) const {
        for (int i = threadIdx.x; i < patch_voxels(); i += blockDim.x) {
            const int row = i / side();
            offsets[i] = flat(row / side() - frame_radius, row % side() - radius, i % side() - radius);
        }
        __syncthreads();
    }
};

struct Random {
    unsigned state;

    __device__ int below(int count) {
        state = (state ^ state >> 15) * 0x2C1B3C6Du + 1u;
        return __umulhi(state, unsigned(count));
    }
    __device__ int near(int centre, int span, int size) {
        const int low = max(centre - span, 0);
        return low + below(min(centre + span + 1, size) - low);
    }
};

// One warp per target patch of the given chessboard colour. The patch is staged in shared memory,
// and the lanes read each candidate's rows side by side.
extern "C" __global__ void improve_matches(const Voxel* __restrict__ volume, const bool* __restrict__ usable,
                                           const int* __restrict__ targets, int count, int* match,
                                           int* __restrict__ cost, int frames, int lines, int columns,
                                           int radius, int frame_radius, int spacing, int span, int colour,
                                           unsigned seed) {
    extern __shared__ uint2 patches_then_offsets[];
    const Geometry geometry{lines, columns, radius, frame_radius};
    const int voxels = geometry.patch_voxels(), warps = blockDim.x / WARP;
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    Voxel* patch = patches_then_offsets + warp * voxels;
    int* offsets = reinterpret_cast<int*>(patches_then_offsets + warps * voxels);
    geometry.tabulate(offsets);

    const int number = blockIdx.x * warps + warp;
    if (number >= count) return;
    const int own = targets[number];
    const int3 at = geometry.place(own);
    if ((at.x / spacing + at.y / spacing + at.z / spacing) % 2 != colour) return;

    // Each lane reads back only what it wrote, so no barrier is needed.
    int valued = 0;
    for (int i = lane; i < voxels; i += WARP) {
        patch[i] = volume[own + offsets[i]];
        valued += is_valued(patch[i]);
    }
    valued = warp_sum(valued);
    const auto distance_to = [&](int source) {
        int sum = 0;
        for (int i = lane; i < voxels; i += WARP)
            if (is_valued(patch[i])) sum += squared_distance(patch[i], volume[source + offsets[i]]);
        return warp_sum(sum);
    };

    int best = match[own], least = distance_to(best);
    const auto consider = [&](int source) {
        if (source == best || source < 0 || source >= frames * lines * columns || !usable[source]) return;
        const int distance = distance_to(source);
        if (distance < least) best = source, least = distance;
    };

    for (int i = 0; i < NEIGHBOURS; ++i) {
        const int axis = NEIGHBOUR_AXIS[i], distance = NEIGHBOUR_DISTANCE[i] * spacing;
        const int t = axis == 0 ? distance : 0, y = axis == 1 ? distance : 0, x = axis == 2 ? distance : 0;
        if (unsigned(at.z + t) >= frames || unsigned(at.y + y) >= lines || unsigned(at.x + x) >= columns)
            continue;
        const int step = geometry.flat(t, y, x), theirs = match[own + step];
        if (theirs >= 0) consider(theirs - step);
    }
    Random random{own * 0x9E3779B1u + seed * 0x85EBCA6Bu};
    consider(geometry.flat(random.below(frames), at.y, at.x));
    for (; span > 0; span /= 2) {
        const int3 centre = geometry.place(best);
        const int t = random.near(centre.z, span, frames);
        const int y = random.near(centre.y, span, lines);
        consider(geometry.flat(t, y, random.near(centre.x, span, columns)));
    }
    if (lane == 0) {
        match[own] = best;
        cost[own] = valued ? 16ll * least / valued : WORST;
    }
}

// Returns the change in the first three features.
__device__ int vote_on(int own, Voxel* volume, const int* match, const int* cost, const int* offsets,
                       int voxels) {
    long long spent = 0;
    int measured = 0;
    for (int i = 0; i < voxels; ++i) {
        const int price = cost[own + offsets[i]];
        if (price >= 0) spent += price, ++measured;
    }
    const long long scale = (185ll << 24) / (spent / max(measured, 1) + 1);

    int sums[CHANNELS] = {}, total = 0;
    const auto add = [&](Voxel voxel, int weight) {
#pragma unroll
        for (int c = 0; c < CHANNELS; ++c)
            sums[c] += weight * ((c < 4 ? voxel.x : voxel.y) >> c % 4 * 8 & 255);
        total += weight;
    };
    if (!measured) add(volume[match[own]], 1);
    for (int i = 0; i < voxels; ++i) {
        const int centre = own + offsets[i], price = cost[centre];
        if (price < 0) continue;
        const int exponent = price * scale >> 24;
        add(volume[match[centre] - offsets[i]], (512 - (exponent & 255)) >> min(exponent >> 8, 8));
    }

    Voxel mean = make_uint2(0, 0);
#pragma unroll
    for (int c = 0; c < CHANNELS; ++c)
        (c < 4 ? mean.x : mean.y) |= unsigned((sums[c] + total / 2) / total) << c % 4 * 8;
    const unsigned changes = __vabsdiffu4(mean.x, volume[own].x);
    volume[own] = mean;
    return dot_bytes(changes, 0x00010101u, 0u);
}

// One thread per hole voxel. Holes are listed in raster order, so a warp's reads are adjacent.
extern "C" __global__ void vote(Voxel* volume, const int* __restrict__ holes, int count,
                                const int* __restrict__ match, const int* __restrict__ cost, int lines,
                                int columns, int radius, int frame_radius, unsigned long long* change) {
    extern __shared__ int offsets[];
    const Geometry geometry{lines, columns, radius, frame_radius};
    geometry.tabulate(offsets);
    const int number = thread_index(), voxels = geometry.patch_voxels();
    const int mine = number < count ? vote_on(holes[number], volume, match, cost, offsets, voxels) : 0;
    const unsigned long long sum = block_sum(mine);
    if (threadIdx.x == 0) atomicAdd(change, sum);
}

extern "C" __global__ void best_sources(const int* __restrict__ holes, int count,
                                        const int* __restrict__ match, const int* __restrict__ cost,
                                        int lines, int columns, int radius, int frame_radius,
                                        int* __restrict__ sources) {
    extern __shared__ int offsets[];
    const Geometry geometry{lines, columns, radius, frame_radius};
    geometry.tabulate(offsets);
    if (thread_index() >= count) return;
    const int own = holes[thread_index()], voxels = geometry.patch_voxels();
    int least = WORST + 1, chosen = 0;
    for (int i = 0; i < voxels; ++i) {
        const int price = cost[own + offsets[i]];
        if (price >= 0 && price < least) least = price, chosen = offsets[i];
    }
    sources[thread_index()] = match[own + chosen] - chosen;
}
