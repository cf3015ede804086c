// The steps of the multigrid solver, a thread for each pixel. See reference/multigrid.py.

#include "common.cuh"

struct Stencil {
    float numerator, denominator;
};

__device__ Stencil stencil(const float* values, const float* weights, const float* rhs, int x, int y,
                         int width, int height) {
    const int area = width * height, at = y * width + x;
    const int before = x ? at - 1 : at, after = x + 1 < width ? at + 1 : at;
    const int above = y ? at - width : at, below = y + 1 < height ? at + width : at;
    const float right = weights[area + at], left = x ? weights[area + before] : 0.0f;
    const float down = weights[2 * area + at], up = y ? weights[2 * area + above] : 0.0f;
    const float across = right * values[after] + left * values[before];
    const float along = down * values[below] + up * values[above];
    return {rhs[at] + across + along, weights[at] + right + down + left + up};
}

extern "C" __global__ void relax_colour(float* values, const float* __restrict__ weights,
                                        const float* __restrict__ rhs, int channels, int height,
                                        int width, int colour) {
    const int area = width * height, at = thread_index(), x = at % width, y = at / width;
    if (at >= area || (x + y + colour) % 2 || weights[at] == 0.0f) return;
    for (int channel = 0; channel < channels; ++channel, values += area, rhs += area) {
        const Stencil found = stencil(values, weights, rhs, x, y, width, height);
        values[at] = found.numerator / found.denominator;
    }
}

// Sums `term(x, y)` over the pixels that a coarse pixel covers and that take part.
template <typename Term>
__device__ float covered_sum(const float* weights, int coarse_at, int width, int height, Term term) {
    const int left = coarse_at % ((width + 1) / 2) * 2, top = coarse_at / ((width + 1) / 2) * 2;
    float sum = 0.0f;
    for (int y = top; y < min(top + 2, height); ++y)
        for (int x = left; x < min(left + 2, width); ++x)
            if (weights[y * width + x] != 0.0f) sum += term(x, y);
    return sum;
}

__device__ inline int coarse_area(int width, int height) { return ((width + 1) / 2) * ((height + 1) / 2); }

extern "C" __global__ void coarsen_weights(const float* __restrict__ weights, float* __restrict__ coarse,
                                           int height, int width) {
    const int area = coarse_area(width, height), kind = thread_index() / area;
    if (kind >= 3) return;
    const float* plane = weights + kind * width * height;
    coarse[thread_index()] = covered_sum(weights, thread_index() % area, width, height, [&](int x, int y) {
        const float share = kind == 0 ? 1.0f : 0.5f * ((kind == 1 ? x : y) % 2);
        return share * plane[y * width + x];
    });
}

extern "C" __global__ void coarsen_residual(const float* __restrict__ values,
                                            const float* __restrict__ weights,
                                            const float* __restrict__ rhs, float* __restrict__ coarse,
                                            int channels, int height, int width) {
    const int area = coarse_area(width, height), channel = thread_index() / area;
    if (channel >= channels) return;
    values += channel * width * height;
    rhs += channel * width * height;
    coarse[thread_index()] = covered_sum(weights, thread_index() % area, width, height, [&](int x, int y) {
        const Stencil found = stencil(values, weights, rhs, x, y, width, height);
        return found.numerator - found.denominator * values[y * width + x];
    });
}

extern "C" __global__ void add_coarse(float* __restrict__ values, const float* __restrict__ weights,
                                      const float* __restrict__ coarse, int channels, int height,
                                      int width) {
    const int channel = thread_index() / (width * height), at = thread_index() % (width * height);
    if (channel >= channels || weights[at] == 0.0f) return;
    const int coarse_at = at / width / 2 * ((width + 1) / 2) + at % width / 2;
    values[thread_index()] += coarse[channel * coarse_area(width, height) + coarse_at];
}
