// The patch distance of reference/patches.py, with the target patch in shared memory.

#include "common.cuh"

enum State { VOID, MISSING, FILLED, KNOWN, SOURCE, STATES };

using Key = unsigned long long;  // a distance or a priority, above a position
constexpr int POSITION_BITS = 27;
constexpr int LAST_POSITION = (1 << POSITION_BITS) - 1;
constexpr long long UNMATCHED = (1ll << 36) - 1;

struct Scene {
    const unsigned char* planes;
    const unsigned char* state;
    const int* weights;
    int layers, width, height, radius;

    __device__ int size() const { return width * height; }
    __device__ int side() const { return 2 * radius + 1; }
    __device__ int taps() const { return layers * side() * side(); }
    __device__ bool is_source(int at) const { return at >= 0 && at < size() && state[at] == SOURCE; }

    // A tap is one pixel of a patch in one layer.
    __device__ int layer_of(int tap) const { return tap / (side() * side()); }
    __device__ int offset_of(int tap) const {
        return (tap / side() % side() - radius) * width + tap % side() - radius;
    }
    __device__ const unsigned char* samples(int layer, int at) const {
        return planes + 3 * layer * size() + at;
    }

    // The whole block copies the target patch: three channels and a weight per tap.
    __device__ void load(uchar4* patch, int target) const {
        __syncthreads();
        for (int tap = threadIdx.x; tap < taps(); tap += blockDim.x) {
            const int at = target + offset_of(tap), layer = layer_of(tap);
            const unsigned char* lab = samples(layer, at);
            patch[tap] =
                make_uchar4(lab[0], lab[size()], lab[2 * size()], weights[layer * STATES + state[at]]);
        }
        __syncthreads();
    }

    __device__ int tap_distance(uchar4 wanted, const unsigned char* lab) const {
        if (wanted.w == 0) return 0;
        const int gap =
            abs(lab[0] - wanted.x) + abs(lab[size()] - wanted.y) + abs(lab[2 * size()] - wanted.z);
        return wanted.w * gap * gap;
    }

    // One thread's distance to a source. It may stop at any value above `limit`.
    __device__ long long distance(const uchar4* patch, int source, long long limit = UNMATCHED) const {
        long long total = 0;
        for (int first = 0; first < taps() && total <= limit; first += side()) {
            const unsigned char* row = samples(layer_of(first), source + offset_of(first));
            int sum = 0;
            for (int x = 0; x < side(); ++x) sum += tap_distance(patch[first + x], row + x);
            total += sum;
        }
        return total;
    }
};
