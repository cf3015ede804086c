// Patch matching, following flow and sampling: a thread for each patch or point.
// See reference/tracing.py.

#include "common.cuh"

constexpr int CELL = 4;
constexpr int PATCH = 8;
constexpr int FEWEST_PIXELS = 16;
constexpr int SUBPIXEL_BITS = 5;
constexpr int SUBPIXELS = 1 << SUBPIXEL_BITS;
constexpr int REFINEMENTS = 3;
constexpr double RIVAL_HANDICAP = 1.1;
constexpr int LOST = 255;
constexpr int PHASES = 64;
constexpr int TAPS = 6;

struct Comparison {
    double count, variance, xx, xy, yy, along_x, along_y;
};

__device__ inline int slope(const short* pixel, int stride) {
    return (pixel[stride] | pixel[-stride]) >= 0 ? pixel[stride] - pixel[-stride] : 0;
}

__device__ Comparison compare(const short* first, const short* second, int width, int height, int2 corner,
                              int2 step) {
    const int left = corner.x + (step.x >> SUBPIXEL_BITS), right = step.x & (SUBPIXELS - 1);
    const int top = corner.y + (step.y >> SUBPIXEL_BITS), down = step.y & (SUBPIXELS - 1);
    if (left < 0 || top < 0 || left >= width - PATCH || top >= height - PATCH) return {};
    int count = 0, e = 0, ee = 0, x = 0, y = 0, xx = 0, xy = 0, yy = 0, xe = 0, ye = 0;
    for (int row = 0; row < PATCH; ++row)
        for (int column = 0; column < PATCH; ++column) {
            const short* own = first + (corner.y + row) * width + corner.x + column;
            const short* other = second + (top + row) * width + left + column;
            if ((*own | other[0] | other[1] | other[width] | other[width + 1]) < 0) continue;
            const int high = other[0] * SUBPIXELS + right * (other[1] - other[0]);
            const int low = other[width] * SUBPIXELS + right * (other[width + 1] - other[width]);
            const int error = ((*own * SUBPIXELS - high) * SUBPIXELS - down * (low - high) + 32) >> 6;
            const int across = slope(own, 1), along = slope(own, width);
            count += 1, e += error, ee += error * error, x += across, y += along;
            xx += across * across, xy += across * along, yy += along * along;
            xe += across * error, ye += along * error;
        }
    if (count < FEWEST_PIXELS) return {};
    const auto centred = [&](int products, int one, int other) { return products - double(one) * other / count; };
    return {double(count),          (ee - 0.97 * e * e / count) / count / 256,
            centred(xx, x, x) / 4,  centred(xy, x, y) / 4,
            centred(yy, y, y) / 4,  centred(xe, x, e) / 32,
            centred(ye, y, e) / 32};
}

extern "C" __global__ void match_patches(const short* __restrict__ first, const short* __restrict__ second,
                                         int height, int width, const int2* __restrict__ corners,
                                         const int2* __restrict__ guesses, int patches, int tries,
                                         float* __restrict__ matches) {
    const int n = thread_index();
    if (n >= patches) return;
    int2 step = guesses[n * tries];
    double lowest = 0;
    for (int index = 0; index < tries; ++index) {
        const int2 rival = guesses[n * tries + index];
        if (index && abs(rival.x - step.x) + abs(rival.y - step.y) < 0.7 * SUBPIXELS) continue;
        const Comparison found = compare(first, second, width, height, corners[n], rival);
        if (found.count == 0 && index == 0) break;
        if (found.count == 0) continue;
        const double cost = (found.variance + 2) / sqrt(found.count) * (index ? RIVAL_HANDICAP : 1.0);
        if (index == 0 || cost < lowest) step = rival, lowest = cost;
    }
    for (int round = 0; round < REFINEMENTS; ++round) {
        const Comparison found = compare(first, second, width, height, corners[n], step);
        const double damping = 2 * found.variance + 10, xx = found.xx + damping, yy = found.yy + damping;
        const double determinant = xx * yy - found.xy * found.xy;
        const double move_x = (yy * found.along_x - found.xy * found.along_y) / determinant;
        const double move_y = (xx * found.along_y - found.xy * found.along_x) / determinant;
        const double u = step.x + SUBPIXELS * clamp(move_x, -1.0, 1.0);
        const double v = step.y + SUBPIXELS * clamp(move_y, -1.0, 1.0);
        const double row[] = {u / SUBPIXELS, v / SUBPIXELS,  found.xx,   found.xy,
                              found.yy,      found.variance, found.count};
        for (int index = 0; index < 7; ++index) matches[7 * n + index] = float(row[index]);
        const int2 next = make_int2(int(floor(u + 0.5)), int(floor(v + 0.5)));
        if (abs(next.x - step.x) + abs(next.y - step.y) <= 2) break;
        step = next;
    }
}

// The two cells that a pixel position lies between, and the second one's share.
struct Between {
    int low, high;
    float share;

    __device__ Between(float position, int cells) {
        const float scaled = clamp((position + 0.5f) / float(CELL) - 0.5f, 0.0f, float(cells - 1));
        low = int(scaled), high = min(low + 1, cells - 1), share = scaled - float(low);
    }
    __device__ float2 mix(float2 a, float2 b) const {
        return make_float2(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y));
    }
};

extern "C" __global__ void advance_points(float2* __restrict__ points, unsigned char* __restrict__ steps, int count,
                                  const float2* __restrict__ flow, const bool* __restrict__ foreground_cells,
                                  int rows, int columns, const bool* __restrict__ hidden, int height,
                                  int width, int step, int* __restrict__ moving) {
    const int n = thread_index();
    if (n >= count || steps[n]) return;
    const Between across(points[n].x, columns), down(points[n].y, rows);
    const float2 *upper = flow + down.low * columns, *lower = flow + down.high * columns;
    const float2 move = down.mix(across.mix(upper[across.low], upper[across.high]),
                                 across.mix(lower[across.low], lower[across.high]));
    points[n] = make_float2(points[n].x + move.x, points[n].y + move.y);
    int x = int(floorf(points[n].x + 0.5f)), y = int(floorf(points[n].y + 0.5f));
    if (x < -1 || y < -1 || x > width || y > height) {
        steps[n] = LOST;
        return;
    }
    x = clamp(x, 0, width - 1), y = clamp(y, 0, height - 1);
    if (hidden[y * width + x] || foreground_cells[y / CELL * columns + x / CELL])
        atomicAdd(moving, 1);
    else
        steps[n] = step;
}

// The pixel before a position, the phase from there, and the nearest pixel.
struct Split {
    int whole, phase, nearest;

    __device__ Split(float position, int size) {
        const int fixed = int(clamp(position, 0.0f, float(size - 1)) * float(PHASES) + 0.5f);
        whole = fixed / PHASES, phase = fixed % PHASES, nearest = (fixed + PHASES / 2) / PHASES;
    }
};

template <typename Sample>
__device__ float4 interpolate(const Sample* first, const Sample* second, const Sample* third,
                              int chroma_width, int shift_x, int shift_y, const bool* hole, int height,
                              int width, float2 point, const float* taps) {
    const Split x(point.x, width), y(point.y, height);
    float4 sum = make_float4(0.0f, 0.0f, 0.0f, hole[y.nearest * width + x.nearest] ? 0.0f : 1.0f);
    for (int tap = 0; tap < TAPS * TAPS && sum.w != 0.0f; ++tap) {
        int row = clamp(y.whole + tap / TAPS - 2, 0, height - 1);
        int column = clamp(x.whole + tap % TAPS - 2, 0, width - 1);
        if (hole[row * width + column]) row = y.nearest, column = x.nearest;
        const float weight = taps[y.phase * TAPS + tap / TAPS] * taps[x.phase * TAPS + tap % TAPS];
        const int chroma = (row >> shift_y) * chroma_width + (column >> shift_x);
        sum.x += weight * float(first[row * width + column]);
        sum.y += weight * float(second[chroma]);
        sum.z += weight * float(third[chroma]);
    }
    return sum;
}

extern "C" __global__ void sample_uint8(
    const unsigned char* first, const unsigned char* second, const unsigned char* third, int chroma_width,
    int shift_x, int shift_y, const bool* hole, int height, int width, const float2* points, int count,
    const float* taps, float4* values) {
    if (const int n = thread_index(); n < count)
        values[n] = interpolate(first, second, third, chroma_width, shift_x, shift_y, hole, height, width,
                                points[n], taps);
}

extern "C" __global__ void sample_uint16(
    const unsigned short* first, const unsigned short* second, const unsigned short* third, int chroma_width,
    int shift_x, int shift_y, const bool* hole, int height, int width, const float2* points, int count,
    const float* taps, float4* values) {
    if (const int n = thread_index(); n < count)
        values[n] = interpolate(first, second, third, chroma_width, shift_x, shift_y, hole, height, width,
                                points[n], taps);
}

extern "C" __global__ void sample_float32(
    const float* first, const float* second, const float* third, int chroma_width,
    int shift_x, int shift_y, const bool* hole, int height, int width, const float2* points, int count,
    const float* taps, float4* values) {
    if (const int n = thread_index(); n < count)
        values[n] = interpolate(first, second, third, chroma_width, shift_x, shift_y, hole, height, width,
                                points[n], taps);
}
