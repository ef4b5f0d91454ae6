function [t, llr] = adaptive_psadmm(T, H, r, N0, qam, branches)
%ADAPTIVE_PSADMM Reference adaptive detector that runs an exported table, in MATLAB or Octave.
%   T = load('table.mat');   % unfolded-export model=adaptive name=general output=table.mat
%   [t, llr] = adaptive_psadmm(T, H, r, N0, qam, branches);
%   H is B x U, r is B x N, and qam is one order or one for each user. t holds the estimates
%   before slicing (U x N), and llr is U x N x bits. It follows docs/adaptive.md.

qam = qam(:) .* ones(size(H, 2), 1);
t = zeros(size(H, 2), size(r, 2));
llr = zeros([size(t), log2(max(qam))]);
g = sum(abs(H) .^ 2, 1)';
active = g > 1e-16 * max(g);
if ~any(active), return; end
H = H(:, active);
c = factorize(T, H, N0, qam(active), branches);
for n = 1:size(r, 2)
    candidates = run_layers(T, c, c.filter * (H' * r(:, n)));
    decided = parts(@(x) min(max(2 * floor(x / 2) + 1, 1 - c.side), c.side - 1), candidates);
    misfit = sum(abs(r(:, n) - H * decided) .^ 2, 1);
    [~, best] = min(misfit);
    best = find(all(decided == decided(:, best), 1), 1);
    t(active, n) = candidates(:, best);
    llr(active, n, :) = read_out(T, c, candidates, misfit, size(llr, 3));
end
end

function c = factorize(T, H, N0, qam, branches)
G = H' * H;
g = real(diag(G));
mean_g = exp(mean(log(g)));
c.side = sqrt(qam);
c.Es = 2 * (qam - 1) / 3;
c.N0 = max(N0, 1e-6 * mean_g / T.table_rho);
n = c.N0 ./ g;
shift = min(T.table_rho * c.N0 / mean_g * (mean_g ./ g) .^ T.table_balance, 1e3);
rho = g .* max(1 ./ (1 ./ shift + T.table_ease * c.Es .* n .^ 2 ./ (1 + n .^ 3)), 1e-6);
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

function candidates = run_layers(T, c, z)
% One column for each branch. The candidates are the last t, and with branches the two before.
p = zeros(size(c.d));
candidates = [];
for k = 1:numel(T.step)
    own = @(name) c.traits * T.([name, '_trend'])(k, :)';
    t = p + (T.step(k) + own('step')) .* (z - c.F * p);
    candidates = [t, candidates]; %#ok<AGROW>
    t = t + T.spread(k) * c.d;
    slope = 1 + T.sharpness(k) * exp(own('sharpness')) ./ sqrt(c.v);
    s = (1 - T.shrink(k) * c.blur) .* parts(@(x) boundary(x, c) + margin(x, slope, c), t);
    p = s + (T.reflection(k) + own('reflection')) .* (s - t) + (T.memory(k) + own('memory')) .* (p - s);
end
candidates = candidates(:, 1:min(end, size(p, 2) * (1 + 2 * (size(p, 2) > 1))));
end

function llr = read_out(T, c, candidates, misfit, width)
slope = 1 + T.table_doubt_sharpness ./ sqrt(c.v);
doubt = @(t) 2 - abs(parts(@(x) margin(x, slope, c), t)) .^ 2;
unsure = sum(doubt(candidates(:, 1)));
logits = -T.table_temper * (misfit - misfit(1)) / c.N0 / (1 + T.table_thaw * unsure);
logits(1) = T.table_anchor * unsure;
weights = exp(logits - max(logits))' / sum(exp(logits - max(logits)));
t = candidates * weights;
variance = T.table_own_noise * c.noise + T.table_own_leak * max(c.v - c.noise, 0) ...
    + T.table_scatter * abs(candidates - t) .^ 2 * weights ...
    + c.leaks * (T.table_prior_leak * c.blur .* c.Es + T.table_doubt_leak * doubt(t));
log_sum = @(x) max(x) + log(sum(exp(x - max(x))));
llr = zeros(numel(t), width);
for u = 1:numel(t)
    levels = 1 - c.side(u):2:c.side(u) - 1;
    logits = -([real(t(u)); imag(t(u))] - levels) .^ 2 / max(variance(u), 1e-6);
    folded = levels;
    for q = 1:log2(c.side(u))
        for part = 1:2
            llr(u, 2 * q - 2 + part) = log_sum(logits(part, folded < 0)) - log_sum(logits(part, folded > 0));
        end
        folded = c.side(u) / 2 ^ q - abs(folded);
    end
end
llr = llr ./ (1 + abs(llr) / T.table_llr_limit);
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
