// Greedy filling, a round at a time: elect_leaders, search_sources, paste_patches, rerank_cells.
// The list of a round's patches stays on the device. See reference/greedy.py.

#include "patches.cuh"

constexpr int FULL_CONFIDENCE = 1 << 15;
constexpr int MAX_DATA_TERM = 255;
constexpr int LEVELS = 256;

struct Cell {
    int left, top, right, bottom, hint;

    __device__ int area() const { return (right - left) * (bottom - top); }
    __device__ int position(int index, int width) const {
        return (top + index / (right - left)) * width + left + index % (right - left);
    }
    __device__ bool holds(int at, int width) const {
        return at / width >= top && at / width < bottom && at % width >= left && at % width < right;
    }
};

__device__ inline int target_of(Key key) { return LAST_POSITION - int(key & LAST_POSITION); }

// The weighted mean lightness of the known pixels in one quarter of a patch, and their number.
__device__ int2 quarter_response(const Scene& scene, const int* taper, int centre, int quarter) {
    const int radius = scene.radius, top = quarter / 2 * radius, left = quarter % 2 * radius;
    int known = 0, sum = 0, total = 0;
    for (int y = top; y <= top + radius; ++y)
        for (int x = left; x <= left + radius; ++x) {
            const int tap = y * scene.side() + x, at = centre + scene.offset_of(tap);
            if (scene.state[at] < FILLED) continue;
            ++known;
            sum += taper[tap] * scene.planes[at];
            total += taper[tap];
        }
    return make_int2(sum / max(total, 1), known);
}

// One thread per pixel. `responses` is filled only for a shortlist.
extern "C" __global__ void prepare_pixels(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* taper, int shortlist, int* confidence, unsigned char* responses) {
    const Scene scene{planes, state, weights, layers, width, height, radius};
    const int at = thread_index();
    if (at >= scene.size()) return;
    confidence[at] = state[at] >= KNOWN ? FULL_CONFIDENCE : 0;
    if (shortlist && state[at] == SOURCE)
        for (int quarter = 0; quarter < 4; ++quarter)
            responses[quarter * scene.size() + at] = quarter_response(scene, taper, at, quarter).x;
}

// Confidence times the data term on the fill front, and 0 elsewhere.
__device__ Key priority(const Scene& scene, const int* confidence, int inner, int at) {
    const unsigned char *state = scene.state, *light = scene.planes;
    const int width = scene.width;
    const auto missing = [&](int step) { return state[at + step] == MISSING; };
    if (state[at] < FILLED || !(missing(-width) || missing(-1) || missing(1) || missing(width))) return 0;
    int trust = 0, across = 0, down = 0;
    for (int y = -inner; y <= inner; ++y)
        for (int x = -inner; x <= inner; ++x) trust += confidence[at + y * width + x];
    for (int y = -1; y <= 1; ++y)
        for (int x = -1; x <= 1; ++x) {
            across += missing(y * width + x) * x * (2 - abs(y));
            down += missing(y * width + x) * y * (2 - abs(x));
        }
    const auto slope = [&](int step) {
        const int ahead = state[at + step] >= FILLED ? at + step : at;
        const int behind = state[at - step] >= FILLED ? at - step : at;
        return (light[ahead] - light[behind]) * (ahead - behind == 2 * step ? 1 : 2);
    };
    const int length = max(abs(across), abs(down)) + min(abs(across), abs(down)) / 2;
    return Key(trust) *
           (1 + min(abs(slope(1) * down - slope(width) * across) / max(length, 1), MAX_DATA_TERM));
}

// A warp finds a cell's highest priority.
__device__ Key cell_key(const Scene& scene, const int* confidence, int inner, int row, int column) {
    const int side = scene.side();
    Key key = 0;
    for (int pixel = threadIdx.x; pixel < side * side; pixel += WARP) {
        const int y = row * side + pixel / side, x = column * side + pixel % side, at = y * scene.width + x;
        if (y >= scene.height || x >= scene.width) continue;
        if (const Key rank = priority(scene, confidence, inner, at))
            key = max(key, rank << POSITION_BITS | (LAST_POSITION - at));
    }
    return warp_max(key);
}

// One warp per cell.
extern "C" __global__ void rank_cells(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* confidence, int inner, Key* keys) {
    const Scene scene{planes, state, weights, layers, width, height, radius};
    const Key key = cell_key(scene, confidence, inner, blockIdx.y, blockIdx.x);
    if (threadIdx.x == 0) keys[blockIdx.y * gridDim.x + blockIdx.x] = key;
}

// One warp for each of the nine cells round each leader. Two warps on one cell write the same key.
extern "C" __global__ void rerank_cells(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* confidence, int inner, Key* keys, int rows, int columns,
    const int* leaders, const int* count) {
    const Scene scene{planes, state, weights, layers, width, height, radius};
    for (int slot = blockIdx.x; slot < *count; slot += gridDim.x) {
        const int row = leaders[slot] / columns + int(blockIdx.y) / 3 - 1;
        const int column = leaders[slot] % columns + int(blockIdx.y) % 3 - 1;
        if (row < 0 || row >= rows || column < 0 || column >= columns) continue;
        const Key key = cell_key(scene, confidence, inner, row, column);
        if (threadIdx.x == 0) keys[row * columns + column] = key;
    }
}

// One thread per cell lists it if it outranks its neighbours. The order of the list does not matter.
extern "C" __global__ void elect_leaders(
    const Key* keys, int rows, int columns, int* leaders, int* count, Key* matches) {
    const int cell = thread_index(), row = cell / columns, column = cell % columns;
    if (row >= rows || keys[cell] == 0) return;
    for (int y = max(row - 1, 0); y <= min(row + 1, rows - 1); ++y)
        for (int x = max(column - 1, 0); x <= min(column + 1, columns - 1); ++x)
            if (keys[y * columns + x] > keys[cell]) return;
    leaders[atomicAdd(count, 1)] = cell;
    matches[cell] = ~Key(0);
}

// Admits the sources whose response is within `slack` of the target's; all of them if there is none.
struct Shortlist {
    const unsigned char* response;
    int wanted, slack;

    __device__ int gap(int at) const { return abs(response[at] - wanted); }
    __device__ bool admits(int at) const { return !response || gap(at) <= slack; }
};

// The whole block counts the sources by their gap, to find the slack that admits `length` of them.
__device__ Shortlist make_shortlist(
    const Scene& scene, const Cell& cell, const int* taper, const unsigned char* responses, int length,
    int target) {
    __shared__ int histogram[LEVELS];
    Shortlist list{};
    for (int quarter = 0, most = 0; quarter < 4; ++quarter) {
        const int2 found = quarter_response(scene, taper, target, quarter);
        if (found.y <= most) continue;
        list = {responses + quarter * scene.size(), found.x, 0};
        most = found.y;
    }
    for (int gap = threadIdx.x; gap < LEVELS; gap += blockDim.x) histogram[gap] = 0;
    __syncthreads();
    for (int index = threadIdx.x; index < cell.area(); index += blockDim.x) {
        const int at = cell.position(index, scene.width);
        if (scene.state[at] == SOURCE) atomicAdd(&histogram[list.gap(at)], 1);
    }
    __syncthreads();
    for (int found = histogram[0]; found < length && list.slack < LEVELS - 1;) found += histogram[++list.slack];
    return list;
}

// The whole block measures one source.
__device__ long long shared_distance(const Scene& scene, const uchar4* patch, int source) {
    long long sum = 0;
    for (int tap = threadIdx.x; tap < scene.taps(); tap += blockDim.x)
        sum +=
            scene.tap_distance(patch[tap], scene.samples(scene.layer_of(tap), source + scene.offset_of(tap)));
    return block_sum(sum);
}

// The blocks along y share a leader's candidates; neighbouring threads read neighbouring pixels.
extern "C" __global__ void search_sources(
    const unsigned char* planes, const unsigned char* state, const int* weights, int layers, int width,
    int height, int radius, const int* cells, const int* taper, const unsigned char* responses, int shortlist,
    const Key* keys, const int* leaders, const int* count, Key* matches) {
    extern __shared__ uchar4 patch[];
    const Scene scene{planes, state, weights, layers, width, height, radius};
    for (int slot = blockIdx.x; slot < *count; slot += gridDim.x) {
        const int leader = leaders[slot], target = target_of(keys[leader]);
        const Cell cell = reinterpret_cast<const Cell*>(cells)[leader];
        scene.load(patch, target);
        const Shortlist list =
            shortlist ? make_shortlist(scene, cell, taper, responses, shortlist, target) : Shortlist{};
        Key best = ~Key(0) >> 1;
        const int hinted = target + cell.hint;
        if (cell.holds(hinted, width) && scene.is_source(hinted) && list.admits(hinted))
            best = Key(shared_distance(scene, patch, hinted)) << POSITION_BITS | hinted;
        for (int index = blockIdx.y * blockDim.x + threadIdx.x; index < cell.area();
             index += gridDim.y * blockDim.x) {
            const int source = cell.position(index, width);
            if (state[source] == SOURCE && list.admits(source))
                best =
                    min(best,
                        Key(scene.distance(patch, source, best >> POSITION_BITS)) << POSITION_BITS | source);
        }
        best = warp_min(best);
        if (threadIdx.x % WARP == 0) atomicMin(&matches[leader], best);
    }
}

// One warp per leader.
extern "C" __global__ void paste_patches(
    unsigned char* planes, unsigned char* state, int width, int size, int radius, int inner, const int* taper,
    const Key* keys, const int* leaders, const int* count, const Key* matches, int* confidence, int round,
    int* steps) {
    const int side = 2 * inner + 1;
    for (int slot = blockIdx.x; slot < *count; slot += gridDim.x) {
        const int target = target_of(keys[leaders[slot]]), source = matches[leaders[slot]] & LAST_POSITION;
        int trust = 0;
        for (int pixel = threadIdx.x; pixel < side * side; pixel += WARP)
            trust += confidence[target + (pixel / side - inner) * width + pixel % side - inner];
        trust = max(1, warp_sum(trust) / (side * side));
        for (int pixel = threadIdx.x; pixel < side * side; pixel += WARP) {
            const int y = pixel / side - inner, x = pixel % side - inner, at = target + y * width + x;
            if (state[at] != MISSING && state[at] != FILLED) continue;
            const int share =
                state[at] == MISSING ? 256 : taper[(radius + y) * (2 * radius + 1) + radius + x];
            if (state[at] == MISSING) confidence[at] = trust;
            state[at] = FILLED;
            for (int sample = at; sample < 3 * size; sample += size)
                planes[sample] =
                    (share * planes[sample + source - target] + (256 - share) * planes[sample] + 128) >> 8;
        }
        if (threadIdx.x == 0) {
            steps[target] = round;
            steps[size + target] = source;
        }
    }
}
