// Patch distances, one step of PatchMatch, and voting. See reference/patches.py.

#include "patches.cuh"

constexpr long long VOTE_SOFTNESS = 2048;

// One block per target.
extern "C" __global__ void patch_distances(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* targets, const int* candidates, int count, long long* costs) {
    extern __shared__ uchar4 patch[];
    const Scene scene{planes, state, weights, layers, width, height, radius};
    scene.load(patch, targets[blockIdx.x]);
    for (int column = threadIdx.x; column < count; column += blockDim.x) {
        const int entry = blockIdx.x * count + column, source = candidates[entry];
        costs[entry] = scene.is_source(source) ? scene.distance(patch, source) : UNMATCHED;
    }
}

// One warp per node of the field, and one lane per trial.
extern "C" __global__ void improve_field(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* field, int rows, int columns, int stride, const int* jumps,
    int jump_rows, int jump_count, int* improved, long long* costs) {
    extern __shared__ uchar4 patch[];
    const int node = blockIdx.x, i = node / columns, j = node % columns, own = field[node];
    if (own < 0) {
        if (threadIdx.x == 0) improved[node] = own, costs[node] = 0;
        return;
    }
    const Scene scene{planes, state, weights, layers, width, height, radius};
    scene.load(patch, radius * (width + 1) + stride * (i * width + j));

    const auto proposal = [&](int trial) {
        if (trial == 0) return own;
        if (trial > 9) return own + jumps[node % jump_rows * jump_count + trial - 10];
        const int y = i + (trial - 1) / 3 - 1, x = j + (trial - 1) % 3 - 1;
        if (y < 0 || y >= rows || x < 0 || x >= columns || field[y * columns + x] < 0) return -1;
        return field[y * columns + x] + stride * ((i - y) * width + j - x);
    };
    Key best = ~Key(0);
    for (int trial = threadIdx.x; trial < 10 + jump_count; trial += WARP) {
        const int source = proposal(trial);
        if (scene.is_source(source))
            best = min(best, Key(scene.distance(patch, source)) << POSITION_BITS | trial);
    }
    best = warp_min(best);
    if (threadIdx.x == 0) {
        improved[node] = proposal(best & LAST_POSITION);
        costs[node] = best >> POSITION_BITS;
    }
}

// One thread per pixel and layer gathers from the patches that cover it. Sources are never written.
extern "C" __global__ void vote_field(
    unsigned char* planes, const unsigned char* state, int layers, int width, int height, int radius,
    const int* field, int rows, int columns, int stride, const long long* costs, const int* trust) {
    const int size = width * height, layer = thread_index() / size, at = thread_index() % size;
    if (layer >= layers || state[at] != MISSING) return;
    unsigned char* lab = planes + 3 * layer * size;
    const int y = at / width, x = at % width, side = 2 * radius + 1;
    long long total = 0, sums[3] = {};
    for (int i = max(0, y - side + stride) / stride; i <= min(y / stride, rows - 1); ++i)
        for (int j = max(0, x - side + stride) / stride; j <= min(x / stride, columns - 1); ++j) {
            const int node = i * columns + j;
            if (field[node] < 0) continue;
            const int source = field[node] + (y - radius - i * stride) * width + x - radius - j * stride;
            const long long weight =
                1 + trust[node] * VOTE_SOFTNESS / (VOTE_SOFTNESS + costs[node] / (side * side));
            total += weight;
            for (int channel = 0; channel < 3; ++channel)
                sums[channel] += weight * lab[channel * size + source];
        }
    if (total == 0) return;
    for (int channel = 0; channel < 3; ++channel)
        lab[channel * size + at] = (sums[channel] + total / 2) / total;
}
