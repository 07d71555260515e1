// Runs the traced programs that test_other_builds.py has recorded, and compares their outputs with PyTorch's.
#pragma once

template <class Element>
std::vector<Element> next_array(std::FILE* file) {
    int64_t bytes = 0;
    if (std::fread(&bytes, sizeof bytes, 1, file) != 1 || !bytes) return {};
    std::vector<Element> array(bytes / sizeof(Element));
    if (std::fread(array.data(), 1, bytes, file) != size_t(bytes)) std::abort();
    return array;
}

struct Recorded {
    std::FILE* file;
    std::vector<int32_t> fields = next_array<int32_t>(file);
    std::vector<float> constant = next_array<float>(file);
    std::vector<DgOperand> source = next_array<DgOperand>(file);
    std::vector<float> weight = next_array<float>(file), bias = next_array<float>(file), packed = weight;
    std::vector<int32_t> index = next_array<int32_t>(file);

    DgOp op(const DgCpu& cpu) {
        const int32_t* f = fields.data();
        if (fields.size() > 9) dg_pack_linear(&cpu, weight.data(), weight.size() / f[9] / f[10], f[9], f[10], packed.data());
        return {f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], constant[0], source.data(), packed.data(), bias.data(), index.data()};
    }
};

// The number of programs before the first that is wrong.
int replay(std::FILE* file) {
    for (int count = 0;; ++count) {
        const std::vector<int32_t> sizes = next_array<int32_t>(file);
        if (sizes.empty()) return count;
        const std::vector<float> points = next_array<float>(file), expected = next_array<float>(file);
        std::vector<Recorded> layers;
        for (int32_t layer = 0; layer < sizes[0]; ++layer) layers.push_back({file});
        for (int instruction_set = 0; instruction_set < 3; ++instruction_set) {
            const DgCpu cpu = {nullptr, 1, instruction_set};
            std::vector<DgOp> ops;
            for (Recorded& layer : layers) ops.push_back(layer.op(cpu));
            std::vector<float> x(points.size());
            const DgChunk chunk = {x.data(), nullptr, int64_t(x.size()) / sizes[2], 1, sizes[2]};
            const DgProgram programs[] = {{nullptr, 0, 0}, {ops.data(), sizes[0], sizes[1]}};
            // x stays zero unless a layer writes past its scratch, and would then show in the result.
            const DgStep steps[] = {{1, 0, 0, 0}, {1, 1, 0, 0}};
            const DgNoiseKey key = {};
            dg_trajectories(&cpu, &chunk, points.data(), nullptr, steps, programs, 2, &key, 0, 0);
            for (size_t i = 0; i < x.size(); ++i)
                if (!(std::fabs(x[i] - expected[i]) <= 1e-4 * (1 + std::fabs(expected[i])))) return count;
        }
    }
}
