function [t, llr] = adaptive_psadmm(T, H, r, N0, qam, branches, paths, prior)
%ADAPTIVE_PSADMM Reference adaptive detector that runs an exported table, in MATLAB or Octave.
%   T = load('table.mat');   % unfolded-export model=adaptive name=general output=table.mat
%   [t, llr] = adaptive_psadmm(T, H, r, N0, qam, branches, paths, prior);
%   H is B x U, r is B x N, and qam is one order or one for each user. t holds the estimates
%   before slicing (U x N), and llr is U x N x bits. paths may be left out, and so may prior, which
%   has the size of llr. It follows unfolded/adaptive/README.md.

qam = qam(:) .* ones(size(H, 2), 1);
t = zeros(size(H, 2), size(r, 2));
llr = zeros([size(t), log2(max(qam))]);
if nargin < 7, paths = 0; end
if nargin < 8, prior = llr; end
if ~isfield(T, 'step'), error('This reference needs a table with layers.'); end
if optional(T, 'table_unpool_small', 1) && size(H, 2) <= 8 && size(r, 2) > 1 && nargin == 8
    for n = 1:size(r, 2)  % Each vector gets a filter for its own prior.
        [t(:, n), llr(:, n, :)] = adaptive_psadmm(T, H, r(:, n), N0, qam, branches, paths, prior(:, n, :));
    end
    return
end
g = sum(abs(H) .^ 2, 1)';
active = g > 1e-16 * max(g);
if ~any(active), return; end
H = H(:, active);
[means, variances] = moments(prior(active, :, :), qam(active));
c = factorize(T, H, N0, qam(active), branches, mean(real(variances) + imag(variances), 2));
for n = 1:size(r, 2)
    b = struct('llr', reshape(prior(active, n, :), nnz(active), []), 'mean', means(:, n), 'variance', variances(:, n));
    candidates = run_layers(T, c, c.filter * (H' * r(:, n)), b);
    decided = decide(candidates, c);
    misfit = sum(abs(r(:, n) - H * decided) .^ 2, 1);
    [~, best] = min(misfit);
    best = candidates(:, find(all(decided == decided(:, best), 1), 1));
    layers = claim(T, c, candidates, misfit, b);
    if isfield(T, 'table_mmse_base') || paths > 0
        [own, best] = guard(T, c, H' * r(:, n), b, layers, decided, misfit, paths, best);
        t(active, n) = within_cells(best, own + b.llr, c);
    else
        own = demap(layers.t, layers.variance, b.llr, c);
        own = own ./ (1 + abs(own) / T.table_llr_limit);
        moved = within_cells(best, own + b.llr, c) - best;
        sure = certainty(b, c);
        t(active, n) = best + real(moved) .* (real(sure) > 0) + 1i * imag(moved) .* (imag(sure) > 0);
    end
    llr(active, n, :) = own;
end
end

function [means, variances] = moments(prior, qam)
% The variance of an imaginary part is the imaginary part of variances.
[means, variances] = deal(zeros(size(prior, 1), size(prior, 2)));
for u = 1:numel(qam)
    planes = log2(qam(u)) / 2;
    for part = 1:2
        [m, v] = deal(0);
        for q = planes:-1:1
            s = -tanh(min(max(prior(u, :, 2 * q - 2 + part), -16), 16) / 2);
            distance = 2 ^ (planes - q) - m;
            [m, v] = deal(s .* distance, v + (1 - s .^ 2) .* distance .^ 2);
        end
        means(u, :) = means(u, :) + 1i ^ (part - 1) * m;
        variances(u, :) = variances(u, :) + 1i ^ (part - 1) * v;
    end
end
end

function c = factorize(T, H, N0, qam, branches, prior_variance)
G = H' * H;
g = real(diag(G));
mean_g = exp(mean(log(g)));
c.side = sqrt(qam);
c.Es = 2 * (qam - 1) / 3;
c.N0 = max(N0, 1e-6 * mean_g / T.table_rho);
n = c.N0 ./ g;
shift = min(T.table_rho * c.N0 / mean_g * (mean_g ./ g) .^ T.table_balance, 1e3);
c.share = min(max(prior_variance ./ c.Es, 1e-4), 1);
shift = 1 ./ (1 ./ shift + T.table_ease * c.Es .* n .^ 2 ./ (1 + n .^ 3));
shift = shift + exp(optional(T, 'table_heed', 1)) * n ./ c.Es .* (1 ./ c.share - 1);
rho = g .* min(max(shift, 1e-6), 1e3);
c.G = G;
c.n = n;
W = inv(G + diag(rho));
mu = max(1 - rho .* real(diag(W)), 1e-6);
c.v = c.N0 * real(diag(W)) ./ mu;
c.filter = W ./ mu;
c.F = c.filter * G;
c.blur = c.v ./ (c.v + c.Es);
c.traits = [0.8 - mu, 0.5 - min(n ./ c.v, 1), c.v .^ 2 ./ (c.v .^ 2 + 4)];
c.leaks = abs(c.F - diag(diag(c.F))) .^ 2;
c.noise = max(c.v - c.leaks * (c.N0 ./ rho), n);

turns = [(1 + sqrt(5)) / 2, sqrt([2 3 7 11 13 17 19 23 29 31 37 41 43 47 53])];
j = 1:branches - 1;
c.d = zeros(numel(g), branches);
left = c.N0 * W;
first = max(real(diag(left)));
for i = 1:min(16, numel(g))
    [variance, pivot] = max(real(diag(left)));
    if variance <= 1e-5 * first, break; end
    direction = left(:, pivot) / sqrt(variance);
    left = left - direction * direction';
    mix = j .^ T.table_reach / i ^ T.table_falloff .* exp(2i * pi * turns(i) * j);
    c.d(:, 2:end) = c.d(:, 2:end) + direction * mix;
end
end

function candidates = run_layers(T, c, z, b)
% One column for each branch. The candidates are the last t, and with branches the two before.
p = zeros(size(c.d)) + b.mean;
candidates = [];
for k = 1:numel(T.step)
    own = @(name) c.traits * T.([name, '_trend'])(k, :)';
    t = p + (T.step(k) + own('step')) .* (z - c.F * p);
    candidates = [t, candidates]; %#ok<AGROW>
    t = t + T.spread(k) * c.d;
    slope = 1 + T.sharpness(k) * exp(own('sharpness')) ./ sqrt(c.v);
    w = pull(T, c, b, k);
    t = t + by_parts(w, b.mean - t);
    s = parts(@(x) boundary(x, c) + margin(x, slope, c), t);
    s = s - T.shrink(k) * c.blur .* (s - by_parts(w, s));
    p = s + (T.reflection(k) + own('reflection')) .* (s - t) + (T.memory(k) + own('memory')) .* (p - s);
end
candidates = candidates(:, 1:min(end, size(p, 2) * (1 + 2 * (size(p, 2) > 1))));
end

function layers = claim(T, c, candidates, misfit, b)
% The weighted mean of the candidates, and the variance that the layers claim for it.
slope = 1 + T.table_doubt_sharpness ./ sqrt(c.v);
doubt = @(t) 2 - abs(parts(@(x) margin(x, slope, c), t)) .^ 2;
unsure = sum(doubt(candidates(:, 1)));
logits = -T.table_temper * (misfit - misfit(1)) / c.N0 / (1 + T.table_thaw * unsure);
logits(1) = T.table_anchor * unsure;
weights = exp(logits - max(logits))' / sum(exp(logits - max(logits)));
layers.t = candidates * weights;
layers.doubt = doubt(layers.t + by_parts(pull(T, c, b, numel(T.step)), b.mean - layers.t));
layers.variance = max(1e-6, T.table_own_noise * c.noise + T.table_own_leak * max(c.v - c.noise, 0) ...
    + T.table_scatter * abs(candidates - layers.t) .^ 2 * weights ...
    + c.leaks * (T.table_prior_leak * c.blur .* c.Es .* c.share + T.table_doubt_leak * layers.doubt));
end

function [llr, estimate] = guard(T, c, matched, b, layers, x, misfit, paths, estimate)
flat = max(c.n ./ c.Es, 1e-6) ./ c.n;
if optional(T, 'table_fine_floor', 1)
    scaled = real(diag(inv(c.G / c.N0 + diag(flat ./ c.share)))) ./ c.n;
    flat = max(c.n ./ c.Es, 1e-6 * min(max((sum(scaled) / 6e5) ^ 2, 0.01), 1)) ./ c.n;
end
metric = c.G / c.N0 + diag(flat ./ c.share);
covariance = inv(metric);
unresolved = real(diag(covariance)) .* flat ./ c.share;
mu = 1 - unresolved;
typical = max(c.Es .* c.share .* unresolved ./ mu, c.n);
correction = covariance * (matched - c.G * b.mean) / c.N0;
[centre, mmse] = deal(b.mean + correction, b.mean + correction ./ mu);
leaks = abs(covariance .* (flat ./ c.share)' ./ mu) .^ 2 .* ~eye(numel(mu));
variance = max(typical + leaks * (real(b.variance) + imag(b.variance) - c.Es .* c.share), c.n);

distance = @(x) real((x - centre)' * metric * (x - centre));
cost_of = @(x) distance(x) - flat' * abs(x) .^ 2;
compress = @(x) log(1 + min(max(x, 0), 1e3));
cost = cost_of(x(:, 1)) + (misfit - misfit(1)) / c.N0;
lead = cost_of(decide(mmse, c)) - min(cost);
steady = struct('base', 1, 'size', log(numel(mu)), 'unknown', mean(c.share) - 1, ...
    'noise', min(max(log(typical), -4), 4), 'loss', min(log(typical ./ c.n), 8), ...
    'blur', typical ./ (typical + c.Es), 'order', log(c.Es), 'known', 1 - c.share);
varying = struct('doubt', log(mean(layers.doubt) + 0.02), 'lead', compress(lead), 'lag', compress(-lead), ...
    'misfit', min(log(distance(x(:, 1)) / numel(mu) + 0.5), 6));
[prefix, varying.depth] = deal('table_', numel(cost) > 1);
if paths > 0
    prefix = 'table_paths_';
    [found, costs] = search(centre, covariance, flat, c, paths, optional(T, 'table_wide_start', 1));
    [x, cost] = deal([x, found], [cost, costs]);
    varying.depth = compress(costs(end) - costs(1) + 1e3 * (numel(costs) < paths));
    deviations = min(cost) / sqrt(numel(mu));
    [varying.excess, varying.outlier] = deal(compress(deviations), min(max(deviations - 2, 0), 4));
end
varying.gain = compress(cost(1) - min(cost));
output = @(name) exp(weighted(T, [prefix, name], steady) + weighted(T, [prefix, name], varying));
guarded = isfield(T, 'table_mmse_base');
list_weight = 8 * output('list') * (numel(cost) > 1);
mmse_weight = guarded * min(output('mmse') + output('rescue') .* (1 + list_weight), 1e12);
if guarded, estimate = mmse + (layers.t - mmse) ./ (1 + mmse_weight); end

listed = list_llr(x, cost, size(b.llr), c);
sources = cat(3, demap(layers.t, layers.variance .* output('soften'), b.llr, c), ...
    demap(mmse, variance, b.llr, c), exp(optional(T, [prefix, 'list_temper'], 1)) * listed);
everywhere = ones(size(b.llr));
weights = cat(3, everywhere, mmse_weight .* everywhere, list_weight .* (1 - tanh(b.llr / 2) .^ 2));
pooled = @(llrs) sum(weights .* (1 ./ (1 + exp(-llrs)) + 1e-16), 3);
llr = log(pooled(sources) ./ pooled(-sources));
if paths > 0 && isfield(T, 'table_paths_veto_base')
    moved = sign(llr) .* max(abs(llr) - output('veto'), -abs(llr) / 32);
    contradicted = llr .* listed < 0;
    llr(contradicted) = moved(contradicted);
end
end

function total = weighted(T, output, features)
total = 0;
for name = fieldnames(features)'
    total = total + optional(T, [output, '_', name{1}], 1) * features.(name{1});
end
total = min(max(total, -10), 10);
end

function [x, cost] = search(x, covariance, flat, c, paths, wide_start)
% A column of x holds a path's decisions, and its estimates of the users that are still waiting.
[cost, waiting] = deal(0, 1:numel(x));
while ~isempty(waiting)
    width = 2 + 2 * (paths > 8 || (wide_start && numel(waiting) == numel(flat)));
    [spread, i] = min(real(diag(covariance(waiting, waiting))));
    u = waiting(i);
    response = zeros(numel(flat), 1);
    response(waiting) = covariance(waiting, u) / spread;
    covariance = covariance - spread * (response * response');
    waiting(i) = [];
    [children, costs] = deal([]);
    for k = 1:numel(cost)
        centre = x(u, k) / (1 - flat(u) * spread);
        levels = nearest_levels(real(centre), c.side(u), width)' + 1i * nearest_levels(imag(centre), c.side(u), width);
        levels = levels(:).';
        own = x(:, k) + response * (levels - x(u, k));
        own(u, :) = levels;
        children = [children, own]; %#ok<AGROW>
        costs = [costs, cost(k) + abs(levels - x(u, k)) .^ 2 / spread - flat(u) * abs(levels) .^ 2]; %#ok<AGROW>
    end
    [cost, order] = sort(costs);
    [cost, x] = deal(cost(1:min(end, paths)), children(:, order(1:min(end, paths))));
end
end

function levels = nearest_levels(x, side, count)
levels = 1 - side:2:side - 1;
[~, order] = sort(abs(levels - x));
levels = levels(order(1:min(end, count)));
end

function bits = labels(levels, side)
% A row for each level, and a column for each of its bits.
bits = false(numel(levels), log2(side));
for q = 1:log2(side)
    bits(:, q) = levels(:) < 0;
    levels = side / 2 ^ q - abs(levels);
end
end

function llr = demap(t, variance, prior, c)
log_sum = @(x) max(x) + log(sum(exp(x - max(x))));
llr = zeros(size(prior));
for u = 1:numel(t)
    levels = (1 - c.side(u):2:c.side(u) - 1)';
    bits = labels(levels, c.side(u));
    for part = 1:2
        places = part:2:2 * size(bits, 2);
        known = min(max(prior(u, places), -16), 16)';
        logits = bits * known - (real(t(u) / 1i ^ (part - 1)) - levels) .^ 2 / max(variance(u), 1e-6);
        for q = 1:numel(places)
            llr(u, places(q)) = log_sum(logits(bits(:, q))) - log_sum(logits(~bits(:, q))) - known(q);
        end
    end
end
end

function llr = list_llr(x, cost, shape, c)
least = @(chosen) min([cost(chosen) - min(cost), 1e4]);
llr = zeros(shape);
for u = 1:shape(1)
    for part = 1:2
        bits = labels(real(x(u, :) / 1i ^ (part - 1)), c.side(u));
        for q = 1:size(bits, 2)
            llr(u, 2 * q - 2 + part) = least(~bits(:, q)) - least(bits(:, q));
        end
    end
end
end

function t = within_cells(t, llr, c)
% t, moved as little as it takes to be sliced to the symbols that llr decides.
for u = 1:numel(t)
    x = [real(t(u)), imag(t(u))];
    level = [0, 0];
    for q = log2(c.side(u)):-1:1
        level = (1 - 2 * (llr(u, 2 * q - [1, 0]) > 0)) .* (c.side(u) / 2 ^ q - level);
    end
    reach = @(inner) (1 - 2 ^ -10) ./ inner;
    x = min(max(x, level - reach(level > 1 - c.side(u))), level + reach(level < c.side(u) - 1));
    t(u) = x(1) + 1i * x(2);
end
end

function y = certainty(b, c)
y = parts(@(v) max(c.Es / 2 - v, 0) ./ (c.Es / 2 .* (v + 1e-6)), b.variance);
end

function w = pull(T, c, b, layer)
w = parts(@(x) 1 - 1 ./ (1 + exp(optional(T, 'trust', layer)) * c.v .* x), certainty(b, c));
end

function value = optional(T, name, index)
value = 0;
if isfield(T, name), value = T.(name)(index); end
end

function x = decide(t, c)
x = parts(@(x) min(max(2 * floor(x / 2) + 1, 1 - c.side), c.side - 1), t);
end

function y = by_parts(a, b)
y = real(a) .* real(b) + 1i * imag(a) .* imag(b);
end

function b = boundary(x, c)
b = 2 * floor(min(max(x, 2 - c.side), c.side - 2) / 2 + 0.5);
end

function m = margin(x, slope, c)
m = min(max(slope .* (x - boundary(x, c)), -1), 1);
end

function y = parts(f, x)
y = f(real(x)) + 1i * f(imag(x));
end
