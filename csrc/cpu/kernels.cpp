// Compiled once for each instruction set, with DG_KERNELS naming the table and DG_WIDTH its lanes.
// Nothing here may use the C++ library: the linker could hand its AVX copy to the portable path.
#include "fold.h"
#include "moments.h"
#include "pairs.h"
#include "partners.h"
#include "rows.h"
#include "step.h"
#include "symmetry.h"
#include "trajectories.h"

extern const Kernels DG_KERNELS = {
    {plan_step, run_step},
    {plan_accumulate, run_accumulate},
    {plan_centre_columns, run_centre_columns},
    {plan_multiply_pairs, run_multiply_pairs},
    {plan_fold, run_fold},
    {plan_trajectories, run_trajectories},
    {plan_row_products, run_row_products},
    {plan_regress, run_regress},
    {plan_listed_products, run_listed_products},
    {plan_symmetrise, run_symmetrise},
    pack_linear,
    kPanel,
};
