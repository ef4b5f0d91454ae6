// A plain MMSE detector with Eigen, which speed.py builds with the kernel's flags and times.
#include <Eigen/Dense>
#include <complex>

using Scalar = std::complex<float>;
using Rows = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

// x = (H^H H + shift I)^-1 H^H r for each channel. The arrays are [channels, B, U], [.., B, T]
// and [.., U, T].
extern "C" void eigen_mmse(const Scalar *h, const Scalar *r, Scalar *x, int channels, int antennas,
                           int users, int vectors, float shift, int threads)
{
#pragma omp parallel num_threads(threads)
    {
        Eigen::MatrixXcf gram(users, users), matched(users, vectors);
#pragma omp for schedule(static)
        for (long c = 0; c < channels; c++) {
            Eigen::Map<const Rows> channel(h + c * antennas * users, antennas, users);
            Eigen::Map<const Rows> received(r + c * antennas * vectors, antennas, vectors);
            gram.setIdentity();
            gram *= shift;
            gram.selfadjointView<Eigen::Lower>().rankUpdate(channel.adjoint());
            matched.noalias() = channel.adjoint() * received;
            Eigen::LLT<Eigen::Ref<Eigen::MatrixXcf>>(gram).solveInPlace(matched);
            Eigen::Map<Rows>(x + c * users * vectors, users, vectors) = matched;
        }
    }
}
