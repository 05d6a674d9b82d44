/* A tracer that is carried round a ring and diffuses, under a slowly varying random source.
 *
 * It stands for a model that knows nothing of assim: it reads ring.in and restart.nc from the folder that it
 * runs in, and writes restart.nc again. "ring --cold SEED" makes the first restart file.
 *
 *     cc -O2 -o ring ring.c -lnetcdf -lm
 */
#include <math.h>
#include <netcdf.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { CELLS = 60 };
static const double PI = 3.14159265358979323846;
static uint64_t state;

static void check(int status) {
    if (status != NC_NOERR) {
        fprintf(stderr, "restart.nc: %s\n", nc_strerror(status));
        exit(1);
    }
}

static double uniform(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return ((double)(state >> 11) + 0.5) / 9007199254740992.0;
}

static double normal(void) {
    double radius = sqrt(-2 * log(uniform()));
    return radius * cos(2 * PI * uniform());
}

/* Adds three random waves, of this standard deviation in all. */
static void add_waves(double *field, double size) {
    for (int wave = 1; wave <= 3; wave++) {
        double a = normal(), b = normal();
        for (int i = 0; i < CELLS; i++) {
            double angle = 2 * PI * wave * i / CELLS;
            field[i] += size * (a * cos(angle) + b * sin(angle)) / sqrt(3);
        }
    }
}

static void write_restart(const double *tracer, const double *source, int step) {
    int file, dim, x_id, tracer_id, source_id, step_id;
    double x[CELLS], period = CELLS;
    for (int i = 0; i < CELLS; i++) x[i] = i;
    check(nc_create("restart.nc", NC_CLOBBER, &file));
    check(nc_def_dim(file, "x", CELLS, &dim));
    check(nc_def_var(file, "x", NC_DOUBLE, 1, &dim, &x_id));
    check(nc_put_att_double(file, x_id, "period", NC_DOUBLE, 1, &period));
    check(nc_def_var(file, "tracer", NC_DOUBLE, 1, &dim, &tracer_id));
    check(nc_def_var(file, "source", NC_DOUBLE, 1, &dim, &source_id));
    check(nc_def_var(file, "step", NC_INT, 0, NULL, &step_id));
    check(nc_enddef(file));
    check(nc_put_var_double(file, x_id, x));
    check(nc_put_var_double(file, tracer_id, tracer));
    check(nc_put_var_double(file, source_id, source));
    check(nc_put_var_int(file, step_id, &step));
    check(nc_close(file));
}

static void read_restart(double *tracer, double *source, int *step) {
    int file, id;
    check(nc_open("restart.nc", NC_NOWRITE, &file));
    check(nc_inq_varid(file, "tracer", &id));
    check(nc_get_var_double(file, id, tracer));
    check(nc_inq_varid(file, "source", &id));
    check(nc_get_var_double(file, id, source));
    check(nc_inq_varid(file, "step", &id));
    check(nc_get_var_int(file, id, step));
    check(nc_close(file));
}

int main(int count, char **arguments) {
    double tracer[CELLS] = {0}, source[CELLS] = {0}, next[CELLS], diffusion;
    int step, first, last, seed;
    if (count == 3 && strcmp(arguments[1], "--cold") == 0) {
        state = strtoull(arguments[2], NULL, 10);
        add_waves(tracer, 1.0);
        add_waves(source, 0.02);
        write_restart(tracer, source, 0);
        return 0;
    }
    FILE *input = fopen("ring.in", "r");
    const char *form = " first = %d last = %d seed = %d diffusion = %lf";
    if (!input || fscanf(input, form, &first, &last, &seed, &diffusion) != 4) {
        fprintf(stderr, "cannot read ring.in\n");
        return 1;
    }
    fclose(input);
    read_restart(tracer, source, &step);
    if (step != first || diffusion > 0.5) {
        fprintf(stderr, step != first ? "the restart is of another step\n" : "diffusion over 0.5 is unstable\n");
        return 3;
    }
    for (state = (uint64_t)seed; step < last; step++) {
        for (int i = 0; i < CELLS; i++) {
            double upstream = tracer[(i + CELLS - 1) % CELLS];
            double curvature = tracer[(i + CELLS - 2) % CELLS] - 2 * upstream + tracer[i];
            next[i] = upstream + diffusion * curvature + source[i];
            source[i] *= 0.9;
        }
        memcpy(tracer, next, sizeof tracer);
        add_waves(source, 0.01);
    }
    write_restart(tracer, source, step);
    printf("reached step %d\n", step);
    return 0;
}
