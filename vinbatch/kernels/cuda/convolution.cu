// One layer of a convolutional network. See reference/convolution.py.

#include "common.cuh"

constexpr int LANES = 16;

// A thread computes 16 output channels of one pixel. The threads of a warp take neighbouring pixels and the
// same channels, so they all read the same weight at once.
extern "C" __global__ void convolve(const float* __restrict__ image, const float* __restrict__ weights,
                                    const float* __restrict__ bias, const float* __restrict__ coarse,
                                    float* __restrict__ result, int image_height, int image_width, int inputs,
                                    int height, int width, int outputs, int size, int has_coarse, int rectify) {
    const int at = thread_index(), pixel = at % (height * width), first = at / (height * width) * LANES;
    if (first >= outputs) return;
    const int x = pixel % width, y = pixel / width, stride = size == 2 ? 2 : 1, border = size == 3;
    float sums[LANES];
#pragma unroll
    for (int lane = 0; lane < LANES; ++lane) sums[lane] = bias[first + lane];
    for (int tap = 0; tap < size * size; ++tap) {
        const int row = y * stride + tap / size - border, column = x * stride + tap % size - border;
        if (row < 0 || row >= image_height || column < 0 || column >= image_width) continue;
        const float* values = image + (row * image_width + column) * inputs;
        const float* factors = weights + tap * inputs * outputs + first;
        for (int input = 0; input < inputs; ++input, factors += outputs) {
            const float value = values[input];
#pragma unroll
            for (int lane = 0; lane < LANES; ++lane) sums[lane] = __fmaf_rn(value, factors[lane], sums[lane]);
        }
    }
#pragma unroll
    for (int lane = 0; lane < LANES; ++lane) {
        float sum = sums[lane];
        if (has_coarse) sum += coarse[(y / 2 * (width / 2) + x / 2) * outputs + first + lane];
        result[pixel * outputs + first + lane] = rectify && sum < 0.0f ? 0.0f : sum;
    }
}
