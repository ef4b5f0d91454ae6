function [x, x0] = psadmm(t, H, r)
%PSADMM Reference PS-ADMM detector that runs an exported table, in MATLAB or Octave.
%   t = load('table.mat');        % from: unfolded-export table=table.json output=table.mat
%   [x, x0] = psadmm(t, H, r);    % H is B x U and r is B x T
%   x holds the decided symbols (U x T), and x0 the estimates before slicing.

if ~isequal(size(H), [t.antennas, t.users]) || size(r, 1) ~= t.antennas
    error('psadmm:size', 'The table needs H of %d x %d and r of %d x T.', ...
          t.antennas, t.users, t.antennas);
end
if strcmp(t.normalize, 'matrix') && any(H(:))
    scale = sqrt(mean(abs(H(:)) .^ 2));
    H = H / scale;
    r = r / scale;
end
clip = @(v, c) min(max(real(v), -c), c) + 1i * min(max(imag(v), -c), c);
[layers, Q] = size(t.alpha);
[V, lambda] = eig((H' * H + (H' * H)') / 2, 'vector');
matched = H' * r;

x0 = zeros(size(matched));
y = x0;
s = x0;
xq = zeros([size(matched), Q]);
for k = 1:layers
    rho = t.rho(k);
    for q = 1:Q
        w = 2 ^ (q - 1);
        others = s - w * xq(:, :, q);
        xq(:, :, q) = clip(w / (w ^ 2 * rho - t.alpha(k, q)) * (rho * (x0 - others) + y), 1);
        s = others + w * xq(:, :, q);
    end
    x0 = V * ((V' * (matched + rho * s - y)) ./ (max(lambda, 0) + rho));
    y = y + rho * (x0 - s);
end
x = clip(2 * floor(x0 / 2) + 1 + 1i, 2 ^ Q - 1);
end
